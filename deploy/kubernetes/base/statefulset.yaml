# Unlike a Deployment, a StatefulSet ends the old pod before it starts the new one.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stirsense
spec:
  replicas: 1
  serviceName: stirsense
  # Otherwise a pod that is not ready, say for a wrong endpoint, would block the update that mends it.
  # Kubernetes 1.35 can block it even so; then delete the pod (docs/deployment.md).
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: stirsense
  template:
    metadata:
      labels:
        app.kubernetes.io/name: stirsense
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: stirsense
          image: stirsense
          args: [serve, /etc/stirsense/stirsense.toml]
          ports:
            - { name: http, containerPort: 8000 }
            - { name: opcua, containerPort: 4841 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          resources: # no CPU limit: throttling would make samples late
            requests: { cpu: 500m, memory: 768Mi }
            limits: { memory: 1536Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/stirsense, readOnly: true }
            - { name: credentials, mountPath: /run/stirsense/credentials, readOnly: true }
            - { name: clients, mountPath: /run/stirsense/clients, readOnly: true }
            - { name: store, mountPath: /var/lib/stirsense }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: config
          configMap: { name: stirsense }
        - name: credentials
          secret: { secretName: credentials, defaultMode: 0440 }
        - name: clients
          secret: { secretName: clients, defaultMode: 0440 }
        - name: store
          persistentVolumeClaim: { claimName: store }
        - name: tmp
          emptyDir: { sizeLimit: 256Mi }
