apiVersion: apps/v1
kind: Deployment
metadata:
  name: polylin-master
spec:
  template:
    spec:
      containers:
        - name: master
          env:
            - {name: POLYLIN_TLS_CERT, value: /etc/polylin/tls/tls.crt}
            - {name: POLYLIN_TLS_KEY, value: /etc/polylin/tls/tls.key}
            - {name: POLYLIN_WORKER_TLS_CA, value: /etc/polylin/tls/ca.crt}
            - {name: POLYLIN_WORKER_TLS_CERT, value: /etc/polylin/tls/tls.crt}
            - {name: POLYLIN_WORKER_TLS_KEY, value: /etc/polylin/tls/tls.key}
            # A worker that joins is dialled by its address, which no certificate has.
            - {name: POLYLIN_WORKER_TLS_NAME, value: polylin-worker}
          volumeMounts:
            - {name: tls, mountPath: /etc/polylin/tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: polylin-master-tls}
