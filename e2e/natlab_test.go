//go:build linux && (full || soak)

package e2e

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// A namespace is a machine's network stack. It lasts as long as the process
// that holds it, and has no route out of the lab.
type namespace struct {
	t   testing.TB
	pid string
}

// A lab is a private internet: a bridge on 11.0.0.0/24, a range that libp2p
// takes for public.
type lab struct {
	namespace
	machines int
}

func newLab(t testing.TB) *lab {
	t.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	for _, tool := range []string{"ip", "tc", "nft", "unshare", "nsenter"} {
		_, err := exec.LookPath(tool)
		need(t, tool+" (of iproute2, nftables or util-linux)", err == nil)
	}
	unshare := []string{"unshare", "--net"}
	if os.Geteuid() != 0 {
		unshare = append(unshare, "--map-root-user")
	}
	need(t, "the right to make network namespaces", exec.Command(unshare[0], append(unshare[1:], "true")...).Run() == nil)
	l := &lab{namespace: holdNamespace(t, exec.Command(unshare[0], unshare[1:]...))}
	l.sh("ip link add internet type bridge; ip link set internet up")
	return l
}

// holdNamespace completes an unshare command with a process that waits for the
// test to end, however it ends.
func holdNamespace(t testing.TB, unshare *exec.Cmd) namespace {
	unshare.Args = append(unshare.Args, "sh", "-c", "ip link set lo up && echo && exec cat")
	hold, _ := unshare.StdinPipe() // these fail only after Start
	ready, _ := unshare.StdoutPipe()
	if err := unshare.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		hold.Close()
		_ = unshare.Wait()
	})
	if _, err := bufio.NewReader(ready).ReadString('\n'); err != nil {
		t.Fatalf("making a namespace: %v", err)
	}
	return namespace{t, strconv.Itoa(unshare.Process.Pid)}
}

func (ns namespace) command(args ...string) *exec.Cmd {
	enter := []string{"--target", ns.pid, "--net"}
	if os.Geteuid() != 0 {
		enter = append(enter, "--user", "--preserve-credentials")
	}
	cmd := exec.Command("nsenter", append(enter, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

func (ns namespace) sh(format string, args ...any) {
	ns.t.Helper()
	script := fmt.Sprintf(format, args...)
	if out, err := ns.command("sh", "-ec", script).CombinedOutput(); err != nil {
		ns.t.Fatalf("%s\n%v: %s", script, err, strings.TrimSpace(string(out)))
	}
}

// public returns a machine that anyone can dial.
func (l *lab) public() namespace {
	l.machines++
	ns := holdNamespace(l.t, l.command("unshare", "--net"))
	l.sh("ip link add port%d type veth peer name wan netns %s; ip link set port%[1]d master internet up", l.machines, ns.pid)
	ns.sh("ip addr add 11.0.0.%d/24 dev wan; ip link set wan up; ip route add default dev wan", l.machines)
	return ns
}

// shaped returns a public machine on a home's link: 40 Mbit/s up, and 100 down.
func (l *lab) shaped() namespace {
	ns := l.public()
	ns.sh("tc qdisc add dev wan root tbf rate 40mbit burst 64kb latency 50ms")
	l.sh("tc qdisc add dev port%d root tbf rate 100mbit burst 128kb latency 50ms", l.machines)
	return ns
}

// sent returns the bytes that have left a machine's interface.
func (ns namespace) sent() float64 {
	var links []struct {
		Stats64 struct{ TX struct{ Bytes float64 } }
	}
	out, err := ns.command("ip", "-json", "-stats", "link", "show", "wan").Output()
	if err := cmp.Or(err, json.Unmarshal(out, &links)); err != nil {
		ns.t.Fatal(err)
	}
	return links[0].Stats64.TX.Bytes
}

// The kinds of NAT, as flags of nftables' masquerade.
const (
	// coneNAT keeps a socket's port whatever the destination, so a hole can be punched.
	coneNAT = "persistent"
	// symmetricNAT picks a port for each destination, so only a relay works.
	symmetricNAT = "fully-random"
)

// A home is a machine behind a router of its own.
type home struct {
	namespace
	router namespace
}

func (l *lab) home(nat string) home {
	h := home{holdNamespace(l.t, l.command("unshare", "--net")), l.public()}
	h.router.sh(`ip link add lan type veth peer name eth netns %s
		ip addr add 192.168.%d.1/24 dev lan; ip link set lan up
		echo 1 > /proc/sys/net/ipv4/ip_forward
		nft 'table ip router {
			chain out { type nat hook postrouting priority srcnat; oifname wan masquerade %s; }
			chain in { type filter hook input priority filter; iifname wan drop; }
			chain through { type filter hook forward priority filter; iifname wan ct state new drop; }
		}'`, h.pid, l.machines, nat)
	h.sh("ip addr add 192.168.%d.2/24 dev eth; ip link set eth up; ip route add default via 192.168.%[1]d.1", l.machines)
	return h
}

// partition silently drops the home's traffic until heal is called.
func (h home) partition() (heal func()) {
	h.router.sh("nft 'table ip cut { chain block { type filter hook forward priority raw; policy drop; }; }'")
	return func() { h.router.sh("nft delete table ip cut") }
}
