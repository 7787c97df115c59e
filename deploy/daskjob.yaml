# For the Dask Kubernetes operator. See docs/deployment.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: segmentation
spec:
  job:
    spec:
      # The operator sets DASK_SCHEDULER_ADDRESS. A restarted job goes on from its checkpoint.
      restartPolicy: OnFailure
      terminationGracePeriodSeconds: 60
      containers:
        - name: job
          image: dask-scalable:0.1.0
          args: [dask-scalable, run, /jobs/segmentation.toml]
          envFrom:
            - secretRef: {name: table-store}
          resources:
            requests: {cpu: "2", memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: dask-scalable:0.1.0
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 4GiB]
              envFrom:
                - secretRef: {name: table-store}
              resources:
                requests: {cpu: "4", memory: 4Gi}
                limits: {memory: 4Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: dask-scalable:0.1.0
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: segmentation
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
