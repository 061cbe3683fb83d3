export type Session = {
    /**
     * What `lanekeeper cut` takes.
     */
    id: string;
    tenant: string;
};
export type Stop = {
    /**
     * `CLOSED`, `INSECURE_URL`, or the broker's code, such as `UNAUTHORIZED` or `LOCKED`.
     */
    code: string;
    message: string;
};
export type Options = {
    /**
     * The broker's address. By default, where this module came from.
     */
    broker?: string | URL;
    /**
     * The application's own subprotocols.
     */
    protocols?: string[];
    /**
     * Gives a token from the identity provider, to use in place of the login cookie.
     */
    bearerToken?: () => string | Promise<string>;
    /**
     * Whether a socket that closes is replaced. On by default.
     */
    reconnect?: boolean;
    /**
     * Called for the first socket and for each replacement.
     */
    onOpen?: (socket: WebSocket, session: Session) => void;
    onMessage?: (event: MessageEvent) => void;
    /**
     * Called when a socket that was open closes.
     */
    onClose?: (event: CloseEvent) => void;
};
export type Connection = {
    /**
     * The open socket, if there is one right now.
     */
    socket: WebSocket | null;
    /**
     * Closes the socket and stops.
     */
    close: () => void;
    /**
     * Says why, once there will be no more sockets. It never rejects.
     */
    stopped: Promise<Stop>;
};
export type Ticket = {
    gatewayUrl: string;
    bootstrapToken: string;
    sessionId: string;
    tenant: string;
};
export type Minted = {
    ticket?: Ticket;
    stop?: Stop;
    retryAfterMs?: number;
};
/**
 * @param {Options} [options]
 * @returns {Connection}
 */
export declare function connect(options?: Options): Connection;
