# Needs the Dask operator. Replace the image with the name that you pushed it under.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: xdineof
spec:
  scheduler:
    spec:
      securityContext:
        runAsNonRoot: true
      containers:
        - name: scheduler
          image: xdineof:latest
          args: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 10
          envFrom:
            - secretRef: {name: xdineof-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
    # Whoever reaches a scheduler can run code on its workers, so keep this inside the cluster.
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: xdineof
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      securityContext:
        runAsNonRoot: true
      containers:
        - name: worker
          image: xdineof:latest
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GB, --no-dashboard]
          envFrom:
            - secretRef: {name: xdineof-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
