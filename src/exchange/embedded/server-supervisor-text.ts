// The compiled text of server-supervisor.ts. The build fills it in (scripts/build.js).

export const SUPERVISOR_TEXT: string = "";
