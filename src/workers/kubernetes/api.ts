import type * as Client from "@kubernetes/client-node";
import { messageOf } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { loadOptional } from "../queue/datastore.js";
import type { KubernetesSettings } from "./settings.js";

const TIMEOUT_MS = 15_000;
/** What the client uses when it finds no configuration. Credentials must not go to whatever listens there. */
const FALLBACK_CLUSTER = { name: "cluster", server: "http://localhost:8080" };

const HINTS: Readonly<Record<number, string>> = {
  401: "check the credentials of the kubeconfig or the service account",
  400: "check [kubernetes-scheduler.worker]",
  422: "check [kubernetes-scheduler.worker]",
};
const RIGHTS = "the server needs to create, list and delete pods, and to create and delete secrets";

export const loadClient = (neededFor: string) =>
  loadOptional("@kubernetes/client-node", neededFor, () => import("@kubernetes/client-node"));

/** All that the scheduler asks of Kubernetes. Each call may be repeated, and its error says what to do. */
export class KubernetesApi {
  readonly namespace: string;
  readonly #client: typeof Client;
  readonly #core: Client.CoreV1Api;

  private constructor(client: typeof Client, config: Client.KubeConfig, namespace: string | undefined) {
    this.#client = client;
    this.#core = config.makeApiClient(client.CoreV1Api);
    this.namespace = namespace ?? config.getContextObject(config.getCurrentContext())?.namespace ?? "default";
  }

  static async open({ kubeconfig, namespace }: KubernetesSettings): Promise<KubernetesApi> {
    const client = await loadClient("the kubernetes scheduler");
    const config = new client.KubeConfig();
    try {
      if (kubeconfig) config.loadFromFile(kubeconfig);
      else config.loadFromDefault();
    } catch (error) {
      // The parser goes on to quote the file, with its tokens.
      throw new Error(`cannot read the kubeconfig: ${messageOf(error).split("\n")[0]}`);
    }
    const cluster = config.getCurrentCluster();
    if (!cluster) throw new Error("the kubeconfig has no current context with a cluster");
    if (cluster.name === FALLBACK_CLUSTER.name && cluster.server === FALLBACK_CLUSTER.server) {
      throw new Error(
        "found no Kubernetes cluster: run in a pod, or set KUBECONFIG or kubernetes-scheduler.kubeconfig",
      );
    }
    return new KubernetesApi(client, config, namespace);
  }

  async listPods(labelSelector: string, signal: AbortSignal): Promise<Client.V1Pod[]> {
    const request = { namespace: this.namespace, labelSelector };
    const list = await this.#call("list pods", signal, {}, (options) => this.#core.listNamespacedPod(request, options));
    return list?.items ?? [];
  }

  async createPod(body: Client.V1Pod, signal: AbortSignal): Promise<void> {
    const request = { namespace: this.namespace, body, fieldValidation: "Strict" };
    await this.#call("create a pod", signal, { done: 409, body }, (options) =>
      this.#core.createNamespacedPod(request, options),
    );
  }

  async createSecret(body: Client.V1Secret, signal: AbortSignal): Promise<void> {
    const request = { namespace: this.namespace, body };
    await this.#call("create a secret", signal, { done: 409 }, (options) =>
      this.#core.createNamespacedSecret(request, options),
    );
  }

  async deletePod(name: string, signal: AbortSignal): Promise<void> {
    const request = { namespace: this.namespace, name };
    await this.#call("delete a pod", signal, { done: 404 }, (options) =>
      this.#core.deleteNamespacedPod(request, options),
    );
  }

  async deleteSecret(name: string, signal: AbortSignal): Promise<void> {
    const request = { namespace: this.namespace, name };
    await this.#call("delete a secret", signal, { done: 404 }, (options) =>
      this.#core.deleteNamespacedSecret(request, options),
    );
  }

  /** The status `done` means that the change was already made. `body` is sent as it is: the client drops fields that it does not know. */
  async #call<T>(
    what: string,
    signal: AbortSignal,
    { done, body }: { done?: number; body?: object },
    send: (options: Client.ConfigurationOptions) => Promise<T>,
  ): Promise<T | undefined> {
    const call = linkedController(signal);
    const timer = setTimeout(() => call.abort(), TIMEOUT_MS);
    const { Observable, ApiException } = this.#client;
    const pre = (request: Client.RequestContext) => {
      request.setSignal(call.signal);
      if (body) request.setBody(JSON.stringify(body));
      return new Observable(Promise.resolve(request));
    };
    const post = (response: Client.ResponseContext) => new Observable(Promise.resolve(response));
    try {
      return await send({ middleware: [{ pre, post }], middlewareMergeStrategy: "append" });
    } catch (error) {
      if (error instanceof ApiException && error.code === done) return undefined;
      const failure = call.signal.aborted ? "no answer in time" : messageOf(error);
      const why =
        error instanceof ApiException ? refusalOf(error.code, error.body) : `its API cannot be reached: ${failure}`;
      throw new Error(`cannot ${what} in the Kubernetes namespace "${this.namespace}": ${why}`);
    } finally {
      clearTimeout(timer);
      call.detach();
    }
  }
}

function refusalOf(code: number, body: unknown): string {
  let message = "";
  try {
    message = String((typeof body === "string" ? JSON.parse(body) : body).message ?? "");
  } catch {
    // A proxy's page says no more than its status.
  }
  const hint = code === 403 && / cannot \w+ resource /.test(message) ? RIGHTS : HINTS[code];
  return `${message.slice(0, 1000) || "the request failed"} (HTTP ${code})${hint ? `; ${hint}` : ""}`;
}
