// The server and the client share these types, and the client's declarations must not depend on the server's caches.

export interface KeyInfo {
  key: string;
  bytes: number;
  writtenAt: number;
  contentType?: string;
  ttl?: number;
  level?: number;
  priority?: number;
  tags?: readonly string[];
}

export interface KeyPage {
  keys: KeyInfo[];
  cursor: string | null;
}
