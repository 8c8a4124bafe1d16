# Each master has a Service of its own. The address of a Service never changes, so a takeover waits
# neither for DNS nor for a probe, and both pods can be ready, as a rollout needs.
apiVersion: v1
kind: Service
metadata:
  name: polylin-standby
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: standby}
spec:
  selector: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: standby}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: metrics, port: 9070, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: polylin-master
  labels: {app.kubernetes.io/name: polylin}
spec:
  minAvailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: polylin}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [master, standby]}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-standby
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: standby}
spec:
  replicas: 1
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: standby}
  template:
    metadata:
      labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: standby}
    # kustomization.yaml copies the spec from polylin-master.
