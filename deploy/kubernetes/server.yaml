# A server that starts its own workers. Set the image in both places, and create the Secret first: docs/reference/kubernetes.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: triggerware
data:
  triggerware.toml: |
    host = "0.0.0.0"
    http-port = 9090

    [controller]
    scheduler = "kubernetes"
    parallelism = 12

    [kubernetes-scheduler.worker]
    image = "registry.example.com/triggerware:0.1.0"
    task-slots = 4
    resources.requests = { cpu = "250m", memory = "256Mi" }
    resources.limits = { memory = "512Mi" }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: triggerware
spec:
  replicas: 1
  # A new server deletes the pods of the one before it.
  strategy:
    type: Recreate
  selector:
    matchLabels: { app.kubernetes.io/name: triggerware, app.kubernetes.io/component: server }
  template:
    metadata:
      labels: { app.kubernetes.io/name: triggerware, app.kubernetes.io/component: server }
    spec:
      serviceAccountName: triggerware
      # The Service below would set TRIGGERWARE_PORT.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: server
          image: registry.example.com/triggerware:0.1.0
          args: [serve, --config, /etc/triggerware/triggerware.toml]
          envFrom:
            - secretRef: { name: triggerware }
          # With these, Kubernetes deletes the workers when this pod is deleted.
          env:
            - name: TRIGGERWARE_POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: TRIGGERWARE_POD_UID
              valueFrom: { fieldRef: { fieldPath: metadata.uid } }
            - name: TRIGGERWARE_POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
          ports:
            - { name: rpc, containerPort: 5221 }
            - { name: http, containerPort: 9090 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/triggerware, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: config
          configMap: { name: triggerware }
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: triggerware
spec:
  selector: { app.kubernetes.io/name: triggerware, app.kubernetes.io/component: server }
  ports:
    - { name: rpc, port: 5221, targetPort: rpc }
    - { name: http, port: 9090, targetPort: http }
