apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-worker
spec:
  replicas: 4
  template:
    spec:
      containers:
        - name: worker
          env:
            # The default of 75% would leave no room for vectors beside the worker's own 160 MB.
            - {name: POLYLIN_MEMORY, value: 300MB}
          resources:
            requests: {cpu: 100m, memory: 192Mi}
            limits: {memory: 512Mi}
