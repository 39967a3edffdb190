apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stirsense-south
resources:
  - ../../base
configMapGenerator:
  - name: stirsense
    files: [stirsense.toml]
