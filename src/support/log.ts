type LogMethod = (fields: object, message: string) => void;

/** The part of pino that code below the HTTP layer uses. */
export interface Log {
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}
