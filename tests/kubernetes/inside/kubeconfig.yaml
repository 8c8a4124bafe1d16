# Every program in the node is the cluster's administrator.
apiVersion: v1
kind: Config
current-context: node
contexts:
  - name: node
    context: {cluster: node, user: node}
clusters:
  - name: node
    cluster: {server: "https://127.0.0.1:6443", certificate-authority: /run/node/node.crt}
users:
  - name: node
    user: {client-certificate: /run/node/node.crt, client-key: /run/node/node.key}
