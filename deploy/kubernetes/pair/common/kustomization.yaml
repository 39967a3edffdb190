apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
configMapGenerator:
  - name: stirsense
    files: [stirsense.toml]
    options: { disableNameSuffixHash: true }
patches:
  - path: apart.yaml
