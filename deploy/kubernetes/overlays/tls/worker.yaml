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
            - {name: POLYLIN_TLS_CERT, value: /etc/polylin/tls/tls.crt}
            - {name: POLYLIN_TLS_KEY, value: /etc/polylin/tls/tls.key}
            - {name: POLYLIN_TLS_CA, value: /etc/polylin/tls/ca.crt}
            - {name: POLYLIN_JOIN_TLS_CA, value: /etc/polylin/tls/ca.crt}
            - {name: POLYLIN_JOIN_TLS_NAME, value: polylin-master}
          volumeMounts:
            - {name: tls, mountPath: /etc/polylin/tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: polylin-worker-tls}
