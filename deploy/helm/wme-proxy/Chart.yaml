apiVersion: v2
name: wme-proxy
description: An authenticating reverse proxy for the Wikimedia Enterprise APIs
type: application
version: 0.1.0
appVersion: 0.1.0
# For the pause before a shutdown, as the image has no `sleep`.
kubeVersion: ">=1.30.0-0"
