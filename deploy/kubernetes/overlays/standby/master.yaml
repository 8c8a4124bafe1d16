apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-master
spec:
  # A new pod stands by before the old one is told to stop.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    spec:
      # A preference, so that a cluster of one node still runs both.
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: polylin}
                  matchExpressions:
                    - {key: app.kubernetes.io/component, operator: In, values: [master, standby]}
