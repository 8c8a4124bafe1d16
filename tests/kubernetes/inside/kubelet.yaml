apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
cgroupDriver: cgroupfs
failSwapOn: false
# The container may not make any of its processes safer from the out-of-memory killer.
oomScoreAdj: 0
# The default is under /usr, which is read-only.
volumePluginDir: /run/node/volume-plugins

tlsCertFile: /run/node/node.crt
tlsPrivateKeyFile: /run/node/node.key
authentication:
  x509: {clientCAFile: /run/node/node.crt}

# CoreDNS listens on the node's address. Pods learn nothing of the host's name servers.
clusterDNS: [10.200.0.1]
clusterDomain: cluster.local
resolvConf: ""

# A nearly full disk on the host must not cost us pods, or images that cannot be pulled again.
evictionHard: {nodefs.available: "0%", imagefs.available: "0%"}
imageGCHighThresholdPercent: 100
