apiVersion: 1

datasources:
  - name: gmstream
    uid: gmstream
    type: mysql
    url: cdn-worker:3306
    user: grafana
    isDefault: true
    jsonData:
      database: gmstream
      timeInterval: 5m # the stream's window, so that no chart asks for part of a pane
    secureJsonData:
      password: $GMSTREAM_TOKEN
