# Grafana fills these in from its environment. On InfluxDB 2 and 3 the password is a token.
apiVersion: 1
datasources:
  - name: Microgrid
    uid: microgrid-influxdb
    type: influxdb
    access: proxy
    url: $MICROGRID_INFLUXDB_URL
    user: $MICROGRID_INFLUXDB_USER
    jsonData:
      version: InfluxQL
      dbName: $MICROGRID_INFLUXDB_DATABASE
      httpMode: POST
      timeInterval: 10s
    secureJsonData:
      password: $MICROGRID_INFLUXDB_PASSWORD
