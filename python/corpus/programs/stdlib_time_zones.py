from datetime import datetime, timezone
from zoneinfo import ZoneInfo

from burla_node import remote_parallel_map

eclipse = datetime(2024, 4, 8, 18, 17, tzinfo=timezone.utc)

for moment in remote_parallel_map(
    lambda zone: eclipse.astimezone(ZoneInfo(zone)), ["America/Mazatlan", "Asia/Kathmandu"]
):
    print(moment.isoformat(), moment.tzinfo)
