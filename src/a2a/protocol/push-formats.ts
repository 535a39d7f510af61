// What a gateway posts as push notifications. A caller gets them in the version of A2A in which it asked for them.
import * as a2a from "@a2a-js/sdk";
import { V03PushNotificationSerializer } from "@a2a-js/sdk/compat/v0_3/server";
import type { WebhookFormat } from "../../tasks/webhook-registration.js";
import { type StreamEvent, TaskView } from "./task-view.js";

/** The versions of A2A that a gateway speaks. */
export type ProtocolVersion = "1.0" | "0.3";

interface PushFormat {
  /** It is stored with each webhook. Only a gateway that knows the name takes such a webhook over. */
  name: string;
  contentType: string;
  bodies: WebhookFormat;
}

export const PUSH_FORMATS: Record<ProtocolVersion, PushFormat> = {
  "1.0": {
    name: "a2a-1.0",
    contentType: a2a.A2A_CONTENT_TYPE,
    bodies: eachEvent((payload) => JSON.stringify(a2a.StreamResponse.toJSON({ payload }))),
  },
  // Here each post is the whole task. One for each chunk of an artifact would repeat all the chunks before it.
  "0.3": {
    name: "a2a-0.3",
    contentType: "application/json",
    bodies: eachEvent((payload, view) => {
      if (payload.$case !== "statusUpdate") return undefined;
      return new V03PushNotificationSerializer().serialize({ payload }, view.task()).body;
    }),
  },
};

/** The webhook's `detail` holds the task's context id. */
function eachEvent(bodyOf: (event: StreamEvent, view: TaskView) => string | undefined): WebhookFormat {
  return async function* (updates, { task, detail }, from) {
    const view = new TaskView({ taskId: task, contextId: String(detail) }, []);
    for await (const update of updates) {
      for (const event of view.add(update)) {
        const body = update.index < from ? undefined : bodyOf(event, view);
        if (body !== undefined) yield { index: update.index, body };
      }
    }
  };
}
