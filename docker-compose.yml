# A fleet of two gateways in front of a sample backend: requests on ports 8080 and 8081, dashboards on 9090 and 9091.
# First make its master key, and keep the file: echo "GATEWAY_MASTER_KEY=$(openssl rand -hex 32)" > .env
x-gateway: &gateway
  build: .
  environment:
    GATEWAY_MASTER_KEY: ${GATEWAY_MASTER_KEY:?make one as the top of this file says}
  depends_on: [redis, backend]
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 30s

services:
  gateway-a:
    <<: *gateway
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9090:9090"]
    volumes: ["./deploy/fleet:/etc/gateway:ro", "state-a:/var/lib/gateway"]
  gateway-b:
    <<: *gateway
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9091:9090"]
    volumes: ["./deploy/fleet:/etc/gateway:ro", "state-b:/var/lib/gateway"]
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
  backend:
    image: nginx:alpine

volumes:
  state-a:
  state-b:
  redis:
