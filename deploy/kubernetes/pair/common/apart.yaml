# Never both on one node. A second pair needs a label value of its own.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stirsense
spec:
  template:
    metadata:
      labels: { stirsense/pair: east }
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              namespaceSelector: {}
              labelSelector:
                matchLabels: { stirsense/pair: east }
