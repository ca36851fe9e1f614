package jobfile

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
)

// Serve says how replicas are reached.
type Serve struct {
	Port      int               `toml:"port" json:"port"`
	Listen    string            `toml:"listen" json:"listen,omitempty"`
	APIKey    string            `toml:"api_key" json:"api_key,omitempty"`
	Hosts     []string          `toml:"hosts" json:"hosts,omitempty"`
	Sticky    bool              `toml:"sticky" json:"sticky,omitempty"`
	ReadyPath string            `toml:"ready_path" json:"ready_path,omitempty"`
	Stall     tomlfile.Duration `toml:"stall" json:"stall,omitzero"`
}

// Address returns where the job listens. Its port is 0 if any will do.
func (s Serve) Address() (netip.AddrPort, error) {
	host, port, err := net.SplitHostPort(cmp.Or(s.Listen, "localhost:"+strconv.Itoa(s.Port)))
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1"
	}
	address, bad := netip.ParseAddrPort(net.JoinHostPort(cmp.Or(host, "0.0.0.0"), port))
	if err != nil || bad != nil {
		return address, fmt.Errorf(`serve.listen is %q; it must be an IP address and a port, such as "0.0.0.0:8000"`, s.Listen)
	}
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port()), nil
}

var (
	bearerToken = regexp.MustCompile(`^[!-~]*$`)
	hostName    = regexp.MustCompile(`^[\w-]+(\.[\w-]+)*\.?$`)
)

func (s Serve) check() error {
	address, err := s.Address()
	_, pathErr := url.Parse("http://replica" + s.ReadyPath)
	switch {
	case s.Port < 0 || s.Port > 65535:
		return errors.New("serve.port must be from 0 to 65535")
	case err != nil:
		return err
	case s.Port != 0 && s.Port != int(address.Port()):
		return errors.New("serve.listen and serve.port give different ports; remove serve.port")
	case !address.Addr().IsLoopback() && s.APIKey == "":
		return fmt.Errorf("serve.listen is %q, which other machines can reach; set serve.api_key to a long random text, or listen on 127.0.0.1", s.Listen)
	case !bearerToken.MatchString(s.APIKey):
		return errors.New("serve.api_key goes in a header, so it must be ASCII without spaces")
	case s.ReadyPath != "" && s.ReadyPath[0] != '/':
		return errors.New(`serve.ready_path must start with "/"`)
	case pathErr != nil:
		return fmt.Errorf(`serve.ready_path is %q; it must be the path of a URL, such as "/health"`, s.ReadyPath)
	case s.Stall.Duration != 0 && s.Stall.Duration < time.Second:
		return errors.New(`serve.stall must be at least "1s"`)
	}
	for _, name := range s.Hosts {
		if _, notAddress := netip.ParseAddr(name); notAddress != nil && !hostName.MatchString(name) {
			return fmt.Errorf(`serve.hosts has %q; give each name alone, with no scheme, port or wildcard, such as "model.example.org"`, name)
		}
	}
	return nil
}
