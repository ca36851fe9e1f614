//go:build !wasip1

package bridge

import (
	"context"
	"net"
	"net/http"
)

func socketTransport(socket string) http.RoundTripper {
	return &http.Transport{
		MaxIdleConnsPerHost: 16,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		},
	}
}
