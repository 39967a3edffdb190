apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stirsense-b
resources:
  - ../common
  - partner.yaml
