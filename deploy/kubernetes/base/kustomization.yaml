# One plant area. An overlay in ../areas adds its namespace and its configuration.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - service.yaml
  - store.yaml
  - statefulset.yaml
