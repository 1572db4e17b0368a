package cluster

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
)

// tlsConfig reads the files anew, so that a new connection takes up renewed ones.
func (c *Config) tlsConfig() (*tls.Config, error) {
	has := func(scheme string) bool {
		return slices.ContainsFunc(c.Endpoints, func(e string) bool { return strings.HasPrefix(e, scheme) })
	}
	if !has("https://") && c.CA == "" && c.Certificate == "" {
		return nil, nil
	}
	if has("http://") {
		return nil, errors.New("cluster.etcd: an http:// address would go without the TLS that is configured")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CA != "" {
		pem, err := os.ReadFile(c.CA)
		if err != nil {
			return nil, fmt.Errorf("cluster.ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("cluster.ca: %s holds no PEM certificate", c.CA)
		}
	}
	if c.Certificate != "" {
		certificate, err := tls.LoadX509KeyPair(c.Certificate, c.Key)
		if err != nil {
			return nil, fmt.Errorf("cluster.certificate and cluster.key: %w", err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	return config, nil
}

// reach connects to the member that is first to answer a read, for which it needs
// a quorum. A client that went round all of them would fail on every turn of one
// that is cut off from the others.
func reach(ctx context.Context, c *Config) (first *etcd, s snapshot, err error) {
	secure, err := c.tlsConfig()
	if err != nil {
		return nil, s, err
	}
	contexts, cancels := make([]context.Context, len(c.Endpoints)), make([]context.CancelFunc, len(c.Endpoints))
	for i := range contexts {
		contexts[i], cancels[i] = context.WithCancel(ctx)
	}
	reasons := make([]string, len(c.Endpoints))
	var racers sync.WaitGroup
	var won atomic.Bool
	for i, endpoint := range c.Endpoints {
		racers.Go(func() {
			e, found, err := dial(contexts[i], c, endpoint, secure)
			switch {
			case err != nil:
				reasons[i] = endpoint + ": " + explain(err)
			case won.Swap(true):
				_ = e.client.Close()
			default:
				first, s = e, found
				for _, cancel := range slices.Concat(cancels[:i], cancels[i+1:]) {
					cancel()
				}
			}
		})
	}
	if racers.Wait(); first == nil {
		return nil, s, errors.New(strings.Join(reasons, "; "))
	}
	return first, s, nil
}

func dial(ctx context.Context, c *Config, endpoint string, secure *tls.Config) (_ *etcd, s snapshot, err error) {
	// The client reports only that time ran out, where gRPC had said why.
	var cause atomic.Pointer[string]
	remember := func(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
		err := invoke(ctx, method, request, reply, conn, options...)
		if _, why, found := strings.Cut(status.Convert(err).Message(), "connection error: desc = "); found {
			cause.Store(&why)
		}
		return err
	}
	client, err := clientv3.New(clientv3.Config{
		Context: ctx, Endpoints: []string{endpoint}, TLS: secure, Username: c.Username, Password: c.Password,
		DialTimeout: patience, DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(remember)},
		Logger: zap.NewNop(), // Every failure also comes back as an error.
	})
	if err == nil {
		e := &etcd{client, endpoint, newKeyspace(c.Prefix), c.Node}
		if s, err = e.snapshot(ctx); err == nil {
			return e, s, nil
		}
		_ = client.Close()
	}
	if why := cause.Load(); why != nil {
		err = errors.New(strings.Trim(*why, `"`))
	}
	return nil, s, err
}

// explain adds the remedy to the errors that have one.
func explain(err error) string {
	switch {
	case errors.Is(err, rpctypes.ErrNoSpace):
		return "etcd's quota is used up (alarm NOSPACE): compact and defragment it, then run etcdctl alarm disarm"
	case errors.Is(err, rpctypes.ErrTooManyOps):
		return "etcd refuses the transactions: its --max-txn-ops must be at least 128"
	case errors.Is(err, rpctypes.ErrRequestTooLarge):
		return "etcd refuses the transactions: its --max-request-bytes must be at least 1572864"
	case errors.Is(err, context.DeadlineExceeded):
		return "etcd does not answer"
	}
	return status.Convert(err).Message()
}

// news is whole revisions from the watch, or why it has ended.
type news struct {
	events []*mvccpb.Event
	err    error
}

// watch sends what happens after a revision until it fails or ctx ends. It uses
// the bare stream, since the client's Watcher queues without a bound.
func (e *etcd) watch(ctx context.Context, after int64, to chan<- news) {
	send := func(n news) bool {
		select {
		case to <- n:
			return true
		case <-ctx.Done():
			return false
		}
	}
	stream, err := pb.NewWatchClient(e.client.ActiveConnection()).Watch(clientv3.WithRequireLeader(ctx), grpc.MaxCallRecvMsgSize(math.MaxInt32))
	if err == nil {
		// It starts one early, as a compaction at the very first revision could
		// take that revision's deletions away unnoticed.
		err = stream.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: &pb.WatchCreateRequest{
			Key: []byte(e.keys), RangeEnd: []byte(clientv3.GetPrefixRangeEnd(string(e.keys))), StartRevision: after,
		}}})
	}
	for err == nil {
		var answer *pb.WatchResponse
		switch answer, err = stream.Recv(); {
		case err != nil:
		case answer.CompactRevision != 0:
			err = rpctypes.ErrCompacted
		case answer.Canceled:
			err = fmt.Errorf("etcd ended the watch: %s", answer.CancelReason)
		default:
			events := slices.DeleteFunc(answer.Events, func(e *mvccpb.Event) bool { return e.Kv.ModRevision <= after })
			if !send(news{events: events}) {
				return
			}
		}
	}
	send(news{err: err})
}
