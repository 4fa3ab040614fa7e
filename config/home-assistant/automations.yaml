# Automations for the meters of `flowmeter2mqtt demo`. Add them to Home Assistant's automations.yaml,
# and put your own entity ids in place of the demo's.

- id: flowmeter2mqtt_meter_fault
  alias: Flow meter fault
  description: Notifies when a channel has reported a fault for a minute, and withdraws that when it is well again.
  mode: queued
  max: 100
  triggers:
    # A meter that is unavailable or unknown matches neither trigger.
    - trigger: state
      id: fault
      entity_id: &problems
        - binary_sensor.flowmeter2mqtt_demo_well_1_problem
        - binary_sensor.flowmeter2mqtt_demo_well_2_problem
        - binary_sensor.flowmeter2mqtt_demo_heating_1_problem
        - binary_sensor.flowmeter2mqtt_demo_heating_2_problem
        - binary_sensor.flowmeter2mqtt_demo_storm_1_problem
        - binary_sensor.flowmeter2mqtt_demo_sewer_1_problem
        - binary_sensor.flowmeter2mqtt_demo_reservoir_1_problem
        - binary_sensor.flowmeter2mqtt_demo_sump_1_problem
      to: "on"
      for: { minutes: 1 }
    - trigger: state
      id: well_again
      entity_id: *problems
      to: "off"
  variables:
    # Only an ЭХО has this sensor, which names the fault.
    reason: "{{ trigger.entity_id | replace('binary_sensor.', 'sensor.') | regex_replace('_problem$', '_fault') }}"
  actions:
    - if:
        - condition: trigger
          id: fault
      then:
        - action: persistent_notification.create
          data:
            notification_id: "{{ trigger.entity_id }}"
            title: "{{ trigger.to_state.name }}"
            message: >-
              The meter has reported a fault since
              {{ as_local(trigger.to_state.last_changed).strftime('%H:%M on %d.%m.%Y') }}
              {{- ': ' ~ states(reason) if has_value(reason) else '' }}.
      else:
        - action: persistent_notification.dismiss
          data:
            notification_id: "{{ trigger.entity_id }}"

- id: flowmeter2mqtt_night_flow
  alias: Night-time flow
  description: Notifies when the flow stays above a limit for 15 minutes between 01:00 and 05:00.
  trigger_variables:
    flow: sensor.flowmeter2mqtt_demo_well_1_flow
    limit: 3  # m³/h; a little above the usual flow at night
  triggers:
    # A flow that is unavailable or unknown counts as none, and the 15 minutes start again.
    - trigger: template
      value_template: "{{ 1 <= now().hour < 5 and states(flow) | float(0) > limit }}"
      for: { minutes: 15 }
  actions:
    - action: persistent_notification.create
      data:
        notification_id: "{{ flow }}"
        title: Possible leak
        message: >-
          {{ state_attr(flow, 'friendly_name') }} was {{ states(flow) | float(0) | round(1) }} m³/h
          at {{ now().strftime('%H:%M on %d.%m.%Y') }}, after 15 minutes above {{ limit }} m³/h.
