# One image for servers and workers: docker build -t triggerware .
FROM node:24-slim AS build
WORKDIR /source
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --ignore-scripts
COPY bin bin
COPY src src
RUN npm run build
# The optional peers are locked as development packages, so they are made dependencies before the rest is pruned.
RUN node --eval " \
      const it = require('./package.json'); \
      Object.assign(it.dependencies, it.peerDependencies); \
      for (const key of ['devDependencies', 'peerDependencies', 'peerDependenciesMeta']) delete it[key]; \
      require('fs').writeFileSync('package.json', JSON.stringify(it, null, 2));" \
    && npm prune --omit=dev --ignore-scripts

FROM node:24-slim
# Connector modules under /app can then import triggerware-ts/connector.
WORKDIR /app
COPY --from=build /source/package.json node_modules/triggerware-ts/
COPY --from=build /source/bin node_modules/triggerware-ts/bin
COPY --from=build /source/dist node_modules/triggerware-ts/dist
COPY --from=build /source/node_modules node_modules/triggerware-ts/node_modules
RUN ln -s /app/node_modules/triggerware-ts/bin/triggerware.cjs /usr/local/bin/triggerware
# By number, so that Kubernetes can tell that it is not root.
USER 1000:1000
EXPOSE 5221
ENTRYPOINT ["triggerware"]
CMD ["serve", "--host", "0.0.0.0"]
