apiVersion: v1
kind: Service
metadata:
  name: polylin-worker
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
spec:
  # Headless: the name gives a new master the address of every worker. A cluster's DNS tells of a
  # new pod up to 30 s late, so workers also join by themselves.
  clusterIP: None
  # A worker is ready only once the master uses it.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
  ports:
    - {name: grpc, port: 7071, targetPort: grpc}
    - {name: metrics, port: 9071, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: polylin-worker
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
spec:
  # At most P - K of every system, which is at least its `stragglers`: 1 by default.
  maxUnavailable: 1
  # A worker that is of no use yet must not block a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
---
# Not a StatefulSet, whose pods on an unreachable node are never replaced.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-worker
  labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
spec:
  replicas: 8
  # One worker at a time is told to stop, and serves on until its successor has its shards.
  # With a surge, a cluster that has no room for one more pod could never begin.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1, maxSurge: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
    spec:
      automountServiceAccountToken: false
      # The links would be POLYLIN_* variables, which is where flags are read from.
      enableServiceLinks: false
      # A little more than POLYLIN_DRAIN.
      terminationGracePeriodSeconds: 60
      # By default, the workers of a dead node would be replaced only after five minutes.
      tolerations:
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
      # A lost node costs every slot on it. A preference, so that a small cluster still runs.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: polylin, app.kubernetes.io/component: worker}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: polylin
          args: [worker]
          env:
            - {name: POLYLIN_LISTEN, value: "0.0.0.0:7071"}
            - {name: POLYLIN_METRICS, value: "0.0.0.0:9071"}
            # gRPC probes cannot speak TLS, so they get a plaintext port with nothing else on it.
            - {name: POLYLIN_HEALTH, value: "0.0.0.0:7079"}
            - {name: POLYLIN_JOIN, value: "polylin-master:7070"}
            - {name: POLYLIN_DRAIN, value: "55"}
            - {name: POLYLIN_TOKEN_FILE, value: /etc/polylin/token/token}
            # BLAS cannot see a container's share of the cores.
            - name: POLYLIN_THREADS
              valueFrom:
                resourceFieldRef: {resource: requests.cpu}
          ports:
            - {name: grpc, containerPort: 7071}
            - {name: metrics, containerPort: 9071}
            - {name: health, containerPort: 7079}
          # The worker offers 75% of its memory limit for shards, so all of it is requested.
          # No CPU limit: a throttled worker is a straggler.
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          startupProbe: {grpc: {port: 7079}, periodSeconds: 1, timeoutSeconds: 2, failureThreshold: 120}
          # Rollouts and the disruption budget count a worker only once it has its shards.
          readinessProbe: {grpc: {port: 7079, service: ready}, periodSeconds: 2, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 7079}, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: token, mountPath: /etc/polylin/token, readOnly: true}
      volumes:
        - name: token
          secret: {secretName: polylin-token}
