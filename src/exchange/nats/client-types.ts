// The NATS client's types that are part of Lyceum's own API. They come from nats-core, since the typings of
// transport-node don't resolve under `module: commonjs`. The libraries named here are those that the client's typings
// need, and that a project with an older target lacks.
/// <reference lib="es2021.promise" preserve="true" />
/// <reference lib="es2022.error" preserve="true" />
/// <reference lib="esnext.disposable" preserve="true" />
import type { ConnectionOptions, NatsConnection, TlsOptions } from "@nats-io/nats-core";

/** Options of the NATS client. */
export type NatsOptions = Omit<ConnectionOptions, "tls"> & {
  tls?: (TlsOptions & { rejectUnauthorized?: boolean }) | null;
};
export type { NatsConnection };
