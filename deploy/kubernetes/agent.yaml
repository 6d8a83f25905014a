# One site's active agent and its standby. Apply it once for each site, in a namespace of that site's own.
# See docs/deployment.md.
#
# Each pod has its own journal, and the two settle on the broker which of them commands. A standby is never ready,
# so neither pod waits for the other, and an update takes effect as you delete each pod.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: two-agents
spec:
  hard:
    pods: "2"
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: agent
spec:
  replicas: 2
  podManagementPolicy: Parallel
  updateStrategy: { type: OnDelete }
  serviceName: agent
  selector:
    matchLabels: { app.kubernetes.io/name: gridmend }
  template:
    metadata:
      labels: { app.kubernetes.io/name: gridmend }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 75  # it finishes a transfer first, for up to 60 s
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: { app.kubernetes.io/name: gridmend }
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: agent
          image: gridmend:0.1.0  # as you pushed it to your own registry
          args: [run]
          envFrom:
            - configMapRef: { name: options }  # GRIDMEND_BROKER, and any other option
          env:
            - { name: GRIDMEND_CA_FILE, value: /etc/gridmend/tls/ca.crt }
            - { name: GRIDMEND_CERT_FILE, value: /etc/gridmend/tls/tls.crt }
            - { name: GRIDMEND_KEY_FILE, value: /etc/gridmend/tls/tls.key }
          ports:
            - { name: http, containerPort: 9102 }
          startupProbe:
            httpGet: { path: /livez, port: http }
            periodSeconds: 5
            failureThreshold: 36
          livenessProbe:
            httpGet: { path: /livez, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 1Gi }  # no limit on CPU: throttling would slow a plan
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/gridmend }
            - { name: site, mountPath: /etc/gridmend/site, readOnly: true }
            - { name: tls, mountPath: /etc/gridmend/tls, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - { name: site, configMap: { name: site } }
        - { name: tls, secret: { secretName: tls } }
        - { name: scratch, emptyDir: { sizeLimit: 256Mi } }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOncePod]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: agent
  labels: { app.kubernetes.io/name: gridmend }
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # metrics matter most when it is not ready
  selector: { app.kubernetes.io/name: gridmend }
  ports:
    - { name: http, port: 9102, targetPort: http }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: agent
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: gridmend }
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{ port: http }]
  egress:
    - ports: [{ port: 8883 }, { port: 53 }, { port: 53, protocol: UDP }]
