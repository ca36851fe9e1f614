package bridge

import "net/http"

// RoundTrip sends any request to the bridge, whatever host its URL names. It
// makes a Client the transport for routes that have no method here.
func (c *Client) RoundTrip(req *http.Request) (*http.Response, error) {
	return c.http.Transport.RoundTrip(req)
}
