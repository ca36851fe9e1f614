package serve

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
)

// listen takes the port that the job had before, if its file names none and
// that one is still free.
func listen(s jobfile.Serve, before uint16) (net.Listener, error) {
	address, err := s.Address()
	if err != nil {
		return nil, err
	}
	family := "tcp"
	if address.Addr().Is4() {
		family = "tcp4" // or Go would take 0.0.0.0 to mean IPv6 too
	}
	if address.Port() == 0 {
		if l, err := net.Listen(family, netip.AddrPortFrom(address.Addr(), before).String()); err == nil {
			return l, nil
		}
	}
	l, err := net.Listen(family, address.String())
	if err != nil && s.Listen != "" {
		return nil, fmt.Errorf("%w; choose another serve.listen", err)
	} else if err != nil {
		return nil, fmt.Errorf("%w; choose another serve.port", err)
	}
	return l, nil
}

// localURL returns one at which this machine reaches a listener.
func localURL(address netip.AddrPort) string {
	if address.Addr().IsUnspecified() {
		return fmt.Sprint("http://127.0.0.1:", address.Port())
	}
	return "http://" + address.String()
}
