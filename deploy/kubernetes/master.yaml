# When room is short, a worker makes way for the master. So does any other pod of priority 0.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: polylin-master
  labels: {app.kubernetes.io/name: polylin}
value: 1000
description: Nothing is solved without a master, so it outranks its workers.
---
apiVersion: v1
kind: Service
metadata:
  name: polylin-master
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: master}
spec:
  selector: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: master}
  ports:
    - {name: grpc, port: 7070, targetPort: grpc}
    - {name: metrics, port: 9070, targetPort: metrics}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: polylin-state
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: master}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    # Every registered matrix is kept here.
    requests: {storage: 20Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-master
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: master}
spec:
  # The volume can be on only one node at a time, so the old pod must end first.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: master}
  template:
    metadata:
      labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: master}
    spec:
      automountServiceAccountToken: false
      # The links would be POLYLIN_* variables, which is where flags are read from.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      priorityClassName: polylin-master
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: master
          image: polylin
          args: [master]
          env:
            - {name: POLYLIN_LISTEN, value: "0.0.0.0:7070"}
            - {name: POLYLIN_METRICS, value: "0.0.0.0:9070"}
            # gRPC probes cannot speak TLS, so they get a plaintext port with nothing else on it.
            - {name: POLYLIN_HEALTH, value: "0.0.0.0:7079"}
            - {name: POLYLIN_WORKERS, value: "polylin-worker:7071"}
            - {name: POLYLIN_STATE_DIR, value: /var/lib/polylin}
            # The pod before this one may not have ended yet.
            - {name: POLYLIN_STANDBY, value: "1"}
            - {name: POLYLIN_TOKEN_FILE, value: /etc/polylin/token/token}
            - name: POLYLIN_THREADS
              valueFrom:
                resourceFieldRef: {resource: requests.cpu}
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: metrics, containerPort: 9070}
            - {name: health, containerPort: 7079}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          startupProbe: {grpc: {port: 7079}, periodSeconds: 1, timeoutSeconds: 2, failureThreshold: 120}
          readinessProbe: {grpc: {port: 7079}, periodSeconds: 2, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 7079}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/polylin}
            - {name: token, mountPath: /etc/polylin/token, readOnly: true}
      volumes:
        - name: state
          persistentVolumeClaim: {claimName: polylin-state}
        - name: token
          secret: {secretName: polylin-token}
