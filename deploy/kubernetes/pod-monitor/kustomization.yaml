# For the Prometheus Operator. An area takes it with `components: [../../pod-monitor]`.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - pod-monitor.yaml
