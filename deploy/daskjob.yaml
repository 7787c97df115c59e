# For the Dask Kubernetes operator. See docs/deployment.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: segmentation
spec:
  job:
    spec:
      # The operator frees the cluster only when this pod ends. Kubernetes would restart the job
      # after bad input too, and for ever, so the script below does the restarting.
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
      containers:
        - name: job
          image: dask-scalable:0.3.0.dev1
          # The operator sets DASK_SCHEDULER_ADDRESS. A restarted job goes on from its checkpoint.
          command:
            - sh
            - -c
            - |
              # On SIGTERM, give the job the time to save its checkpoint.
              trap 'kill -TERM $!; wait $!; exit 143' TERM
              while true; do
                dask-scalable run "$1" &
                wait $!
                status=$?
                # 0 is done. 2 is bad input, which no restart mends.
                case $status in 0 | 2) exit $status ;; esac
                echo "The job ended with status $status. Restarting in $RESTART_SECONDS s." >&2
                sleep "$RESTART_SECONDS" &
                wait $!
              done
            - runner
          args: [/jobs/segmentation.toml]
          env:
            - {name: RESTART_SECONDS, value: "30"}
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
              image: dask-scalable:0.3.0.dev1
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
              image: dask-scalable:0.3.0.dev1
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
