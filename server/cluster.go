package server

import (
	"time"

	"github.com/lispms/lispms/internal/cluster"
)

// joinCluster, if one is configured, returns once the table holds the other
// nodes' registrations, or etcd has been silent for some seconds.
func (r *run) joinCluster() (err error) {
	c := r.config.Cluster
	if len(c.Etcd) == 0 {
		return nil
	}
	config := cluster.Config{
		Endpoints: c.Etcd, Node: c.Node, Prefix: c.Prefix, Lease: c.Lease,
		Username: c.Username, Password: string(c.Password), CA: c.CA, Certificate: c.Certificate, Key: c.Key,
	}
	var node *cluster.Node
	r.engine.Update(func(time.Time) {
		if node, err = cluster.New(config, r.engine.core.Table, r.engine, r.log); err == nil {
			r.engine.core.Follow(node)
		}
	})
	if err != nil {
		return err
	}
	r.cluster = node
	r.group.Go(func() error {
		node.Run(r.ctx)
		return nil
	})
	<-node.Loaded()
	return nil
}
