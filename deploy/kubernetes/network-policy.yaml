apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: polylin-master
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: polylin}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [master, standby]}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {polylin-client: "true"}
        # Workers call the master to join it.
        - podSelector:
            matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
      ports: [{port: 7070}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: 9070}]
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
      ports: [{port: 7071}]
    # To any address, because clusters put their resolver in different places.
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: polylin-worker
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: polylin}
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: [master, standby]}
      ports: [{port: 7071}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: 9071}]
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: polylin}
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: [master, standby]}
      ports: [{port: 7070}]
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
