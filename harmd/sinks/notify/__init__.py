"""The ways of telling somebody of an alert. Each sends one message, or says why it could not."""
