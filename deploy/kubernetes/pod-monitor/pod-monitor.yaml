apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: stirsense
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: stirsense
  podMetricsEndpoints:
    - port: http
      interval: 15s
      relabelings: # the area, which outlasts the pod's address
        - sourceLabels: [__meta_kubernetes_namespace]
          targetLabel: instance
