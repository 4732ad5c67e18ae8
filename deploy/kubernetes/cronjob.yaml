# Runs a recipe every night on the cluster of cluster.yaml. Use the same image as there.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: xdineof-nightly
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      # A repeated run resumes the interrupted one.
      backoffLimit: 4
      # Over all attempts. A job that hangs would otherwise block every later night.
      activeDeadlineSeconds: 72000
      template:
        spec:
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
          containers:
            - name: xdineof
              image: xdineof:latest
              args: [xdineof, run, /recipes/nightly-sst.toml, --scheduler, "tcp://xdineof-scheduler:8786"]
              envFrom:
                - secretRef: {name: xdineof-storage, optional: true}
              volumeMounts:
                - {name: recipes, mountPath: /recipes, readOnly: true}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
          volumes:
            - name: recipes
              configMap: {name: xdineof-recipes}
