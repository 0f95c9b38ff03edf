# Two gateways, on ports 8080 and 8081, that share one limit through Redis, in front of a sample backend.
x-gateway: &gateway
  build: .
  environment:
    UPSTREAM: http://backend:80
    REDIS_URL: redis://redis:6379
    LIMIT: 10/min
  depends_on: [redis, backend]
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 30s

services:
  gateway-a:
    <<: *gateway
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["state-a:/var/lib/gateway"]
  gateway-b:
    <<: *gateway
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["state-b:/var/lib/gateway"]
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
  backend:
    image: nginx:alpine

volumes:
  state-a:
  state-b:
