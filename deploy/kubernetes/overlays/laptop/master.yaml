apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-master
spec:
  template:
    spec:
      containers:
        - name: master
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 1Gi}
