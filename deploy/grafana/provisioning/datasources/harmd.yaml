# Grafana fills in the variables from its own environment. The dashboards find this source by its uid.
apiVersion: 1
datasources:
  - name: harmd
    uid: harmd
    type: influxdb
    access: proxy
    url: $INFLUX_URL
    user: $INFLUX_READ_USER
    jsonData:
      version: InfluxQL
      dbName: $INFLUX_DATABASE
      httpMode: POST  # a query over many buses is too long for an address
    secureJsonData:
      password: $INFLUX_READ_PASSWORD
