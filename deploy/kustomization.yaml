apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - kubernetes/servers.yaml
  - kubernetes/proxy.yaml
configMapGenerator:
  - name: larder-proxy
    files: [haproxy.cfg]
images:
  # Point newName at the registry that you pushed the image to.
  - name: larder
    newName: larder
    newTag: 0.1.0
