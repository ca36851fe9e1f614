package host

import (
	"context"
	"net"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/ui/dashboard"
)

// bindDashboard takes the port early, so that a busy one stops the start before
// any job resumes.
func (h *Host) bindDashboard(context.Context) (err error) {
	if h.cfg.HTTP == "" {
		return nil
	}
	if h.web, h.api.Dashboard, err = dashboard.Listen(h.cfg.HTTP); err != nil {
		return err
	}
	h.onClose(infallible(func() { _ = h.web.Close() })) // its server has closed it, if it got one
	if !h.web.Addr().(*net.TCPAddr).IP.IsLoopback() {
		h.cfg.Logger.Warn("the dashboard has no login: whoever reaches its address can read it", "addr", h.web.Addr())
	}
	return nil
}

func (h *Host) serveDashboard() {
	if h.web != nil {
		h.onClose(socket.ServeOn(h.web, dashboard.Handler(&h.api)).Close)
	}
}
