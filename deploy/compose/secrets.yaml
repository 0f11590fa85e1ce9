# The two ways in which compose.yaml can mount ./secrets. MOUNT_SECRETS_AS in the file .env chooses one.
services:
  # The proxy takes up a replaced file. Its user must be able to enter the folder.
  folder:
    volumes: [./secrets:/run/secrets:ro]
  # This works with a folder of mode 700, but a replaced file needs a restart.
  files:
    secrets: [password, admin_token, state_key, client_key]
