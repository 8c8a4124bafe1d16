# Each job is named after its Service, which gives the same names as under Compose.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: polylin
  labels: {app.kubernetes.io/name: polylin}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: polylin}
  endpoints:
    - {port: metrics, interval: 15s}
