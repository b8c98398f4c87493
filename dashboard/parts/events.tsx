import type { VNode } from 'preact';
import { actorText, isLoss, unquotedReason } from '../../phrases/event.js';
import type { AuditEvent, EventQuery } from '../../protocol/event.js';
import { hrefWith } from '../state/address.js';
import { useQuery } from '../state/query.js';
import { Glyph } from './badge.js';
import { Card, Empty } from './layout.js';
import { Loaded } from './loaded.js';
import { Time } from './time.js';

const RECENT_EVENTS = 8;

export function EventText({ event }: { event: AuditEvent }): VNode {
  const reason = unquotedReason(event);
  return (
    <>
      {isLoss(event) && (
        <>
          <Glyph look={{ tone: 'bad', shape: 'cross' }} />{' '}
        </>
      )}
      <bdi>{event.message}</bdi>
      {event.kernel === 'in-process' && <span class="muted"> (simulated)</span>}
      {reason && <q class="muted">{reason}</q>}
    </>
  );
}

/** The newest events about one rollout, node or patch. `type` keeps one event for each node from drowning the rest. */
export function RecentEvents(props: {
  title: string;
  about: Pick<EventQuery, 'rollout' | 'node' | 'patch'>;
  type?: string;
}): VNode {
  const events = useQuery(
    'listEvents',
    { query: { ...props.about, type: props.type, limit: RECENT_EVENTS } },
    ['events'],
  );
  return (
    <Card title={props.title} tools={<a href={hrefWith('/audit', props.about)}>All events</a>}>
      <Loaded query={events}>
        {({ items }) =>
          items.length === 0 ? (
            <Empty title="Nothing has happened yet" />
          ) : (
            <ol class="events">
              {items.map((event) => (
                <li key={event.id}>
                  <div>
                    <EventText event={event} />
                  </div>
                  <small>
                    <Time at={event.at} /> · {actorText(event.actor)}
                  </small>
                </li>
              ))}
            </ol>
          )
        }
      </Loaded>
    </Card>
  );
}
