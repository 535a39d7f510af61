// The version of this package, for telemetry and for the command line.

/** The package version. A test keeps it equal to the one in package.json. */
export const VERSION = "0.2.0";
