"""What a meter's angles and reactive powers mean, in the same words wherever it is stated."""

from typing import Literal

from harmd.core.site import Section

AngleReference = Literal["L1", "common", "own-phase", "own-channel", "same-order"]
# The references that leave the angles as they came, but for a shift in time.
SHARED_REFERENCES = (None, "L1", "common")


class AngleConvention(Section):
    """The keys of a profile, a mapping, a map or a [[meter]]. None is "not stated", and means harmd's own."""

    angle_reference: AngleReference | None = None
    """What the angles are measured against. The default is `L1`."""
    angle_convention: Literal["cosine", "sine"] | None = None
    """Whether a wave is at 0° at its crest (the default), or as it rises through zero."""
    angle_positive: Literal["leading", "lagging"] | None = None
    """Which way an angle counts. The default is `leading`."""
    q_positive: Literal["lagging", "leading"] | None = None
    """The current for which Q is positive. The default is `lagging`."""

    def angle_keys(self) -> dict[str, str]:
        """Those that are stated."""
        return {key: value for key in AngleConvention.model_fields if (value := getattr(self, key))}

    def overridden_by(self, meter: "AngleConvention") -> "AngleConvention":
        return AngleConvention.model_validate(self.angle_keys() | meter.angle_keys())

    def decoding_for(self, meter: "AngleConvention") -> "AngleConvention":
        """The convention by which a source with this one decodes the readings of `meter`.

        The meter's keys wait until its readings are kept, so that they can mend those too. Only a reference
        that cannot be undone has to be replaced at once.
        """
        keys = self.angle_keys()
        if meter.angle_reference and self.angle_reference not in SHARED_REFERENCES:
            keys["angle_reference"] = meter.angle_reference
        return AngleConvention.model_validate(keys)
