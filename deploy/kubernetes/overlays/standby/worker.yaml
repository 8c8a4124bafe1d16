apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-worker
spec:
  template:
    spec:
      containers:
        - name: worker
          env:
            - {name: POLYLIN_JOIN, value: "polylin-master:7070,polylin-standby:7070"}
