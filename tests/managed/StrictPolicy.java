import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses settings as managed services do, by words in a topic's name, and without saying which. */
public class StrictPolicy implements CreateTopicPolicy {
    private static final Map<String, String> FORBIDDEN = Map.of(
        "nobytes", "segment.bytes",
        "noms", "segment.ms",
        "noretention", "retention.bytes",
        "nocompact", "cleanup.policy",
        "nosize", "max.message.bytes");

    @Override
    public void validate(RequestMetadata request) {
        Map<String, String> settings = request.configs();
        boolean isRefused = FORBIDDEN.entrySet().stream().anyMatch(
            each -> request.topic().contains(each.getKey()) && settings.containsKey(each.getValue()));
        int size = Integer.parseInt(settings.getOrDefault("max.message.bytes", "0"));
        if (isRefused || (request.topic().contains("capped") && size > 2 << 20)) {
            throw new PolicyViolationException("Not on this plan.");
        }
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
