type LogMethod = (fields: object, message: string) => void;

/** This is the part of pino that code below the HTTP layer uses. */
export interface Log {
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}
