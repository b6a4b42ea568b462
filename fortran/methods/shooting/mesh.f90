!> The nodes of the shooting mesh. Every Runge-Kutta step has its own node, so all steps are independent.
module dynowrap_shooting_mesh
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: clock_size, end_margin
   implicit none (type, external)
   private
   public :: base_mesh, time_of, duration_of, fraction_of, part_of, pins_are_in_place

   !> A node's time is clock(1) + clock(2)*start + clock(3)*length, from the start and length of its control interval.
   !> So when the grid moves, some nodes move with it while those pinned to a time stay.
   type, public :: node_t
      integer :: interval = 1, pin = 0  !! A pin is a fixed time that needs a node; this is its index, or 0.
      real(wp) :: clock(clock_size) = 0, span(clock_size) = 0  !! `span` leads to the end of the node's step.
      logical :: opens = .false., closes = .false.             !! The first and the last step of an interval.
      logical :: on_path = .true., collocates = .false.        !! Whether path inequalities and equalities apply.
      logical :: is_cut = .false.                              !! The plan does not ask for it.
   end type node_t

   !> Which nodes a problem needs. A step of no length gives a node on each side of a jump in the controls.
   type, public :: plan_t
      logical :: moving = .false.      !! Whether the grid has unknowns.
      logical :: settles = .false.     !! Algebraic states need a step of no length after each jump.
      real(wp) :: last_fraction = -1   !! Unless negative, that of a further node in the last interval.
      real(wp), allocatable :: pins(:)           !! Rising times of constraints and of breakpoints.
      integer :: last_needed_pin = 0             !! Later ones may lie past the horizon.
      real(wp), allocatable :: fractions(:)      !! Rising; each interval has a node at these,
      logical, allocatable :: collocates(:)      !! and imposes the path equalities at some.
   end type plan_t

   real(wp), parameter :: same_time = 1.0e-11_wp  !! Of an interval. A shorter step would be rounding noise.
contains
   pure real(wp) function time_of(node, grid)
      type(node_t), intent(in) :: node
      real(wp), intent(in) :: grid(:)

      time_of = reading(node%clock, grid(node%interval), grid(node%interval + 1))
   end function time_of

   pure real(wp) function duration_of(node, grid)
      type(node_t), intent(in) :: node
      real(wp), intent(in) :: grid(:)

      duration_of = reading(node%span, grid(node%interval), grid(node%interval + 1))
   end function duration_of

   pure real(wp) function reading(clock, start, finish)
      real(wp), intent(in) :: clock(clock_size), start, finish

      reading = clock(1) + clock(2)*start + clock(3)*(finish - start)
   end function reading

   !> How far through its interval a node lies.
   pure real(wp) function fraction_of(node, grid)
      type(node_t), intent(in) :: node
      real(wp), intent(in) :: grid(:)

      associate (start => grid(node%interval), finish => grid(node%interval + 1))
         fraction_of = 0
         if (finish > start) fraction_of = (time_of(node, grid) - start)/(finish - start)
      end associate
   end function fraction_of

   !> The node of the part of a step between two fractions.
   pure type(node_t) function part_of(node, from, to) result(part)
      type(node_t), intent(in) :: node
      real(wp), intent(in) :: from, to

      part = node
      if (from > 0) part = node_t(interval=node%interval, clock=node%clock + from*node%span, is_cut=.true.)
      part%span = (to - from)*node%span
      part%closes = node%closes .and. to == 1
   end function part_of

   !> The fewest nodes that the plan allows, ending with one that has no step.
   pure function base_mesh(plan, grid) result(nodes)
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: grid(:)
      type(node_t), allocatable :: nodes(:)
      type(node_t) :: finish
      integer :: count, interval, first, next_pin, k

      allocate (nodes((size(grid) - 1)*(3 + size(plan%fractions)) + 2*size(plan%pins) + 1))
      count = 0
      next_pin = 1
      do interval = 1, size(grid) - 1
         first = count + 1
         call fill_interval(plan, grid, interval, next_pin, nodes, count)
         finish = node_at(plan, grid, interval, 1.0_wp)
         do k = first, count - 1
            nodes(k)%span = nodes(k + 1)%clock - nodes(k)%clock
         end do
         nodes(count)%span = finish%clock - nodes(count)%clock
         nodes(first)%opens = .true.
         nodes(count)%closes = .true.
      end do
      ! A sliver at the end is crossed only halfway, or its stages would round to tf, where a table may have ended.
      if (duration_of(nodes(count), grid) < 2*end_margin*(grid(size(grid)) - grid(size(grid) - 1))) then
         nodes(count)%span = nodes(count)%span/2
      end if
      finish%on_path = .false.
      nodes = [nodes(:count), finish]
   end function base_mesh

   pure type(node_t) function node_at(plan, grid, interval, fraction) result(node)
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: grid(:), fraction
      integer, intent(in) :: interval

      node%interval = interval
      if (plan%moving) then
         node%clock = [0.0_wp, 1.0_wp, fraction]
      else
         node%clock(1) = (1 - fraction)*grid(interval) + fraction*grid(interval + 1)
      end if
   end function node_at

   pure subroutine fill_interval(plan, grid, interval, next_pin, nodes, count)
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: grid(:)
      integer, intent(in) :: interval
      integer, intent(inout) :: next_pin, count
      type(node_t), intent(inout) :: nodes(:)
      type(node_t) :: node
      real(wp) :: slack
      integer :: point
      logical :: is_last, is_end

      is_last = interval == size(grid) - 1
      slack = same_time*(grid(interval + 1) - grid(interval))
      call append_after_jump(plan, node_at(plan, grid, interval, 0.0_wp), nodes, count)
      do point = 1, size(plan%fractions) + 1
         is_end = point > size(plan%fractions)
         node = node_at(plan, grid, interval, 1.0_wp)
         if (.not. is_end) node = node_at(plan, grid, interval, plan%fractions(point))
         do while (next_pin <= size(plan%pins))
            associate (time => plan%pins(next_pin), is_needed => is_last .and. next_pin <= plan%last_needed_pin)
               if (time >= time_of(node, grid) - slack .and. .not. (is_end .and. is_needed)) exit
               if (plan%moving .or. nodes(count)%pin /= 0 .or. time > nodes(count)%clock(1) + slack) then
                  call append_after_jump(plan, node_t(interval, 0, [time, 0.0_wp, 0.0_wp]), nodes, count)
               end if
            end associate
            nodes(count)%pin = next_pin
            next_pin = next_pin + 1
         end do
         if (is_end) then
            if (.not. is_last .or. plan%last_fraction < 0) exit
            node = node_at(plan, grid, interval, plan%last_fraction)
         end if
         if (any(node%clock /= nodes(count)%clock)) then
            count = count + 1
            nodes(count) = node
         end if
         if (.not. is_end) nodes(count)%collocates = plan%collocates(point)
      end do
   end subroutine fill_interval

   pure subroutine append_after_jump(plan, node, nodes, count)
      type(plan_t), intent(in) :: plan
      type(node_t), intent(in) :: node
      type(node_t), intent(inout) :: nodes(:)
      integer, intent(inout) :: count

      if (plan%settles) then
         count = count + 1
         nodes(count) = node
         nodes(count)%on_path = .false.
      end if
      count = count + 1
      nodes(count) = node
   end subroutine append_after_jump

   !> Whether no grid point has crossed a pin by more than the share `slack` of an interval.
   pure logical function pins_are_in_place(plan, nodes, grid, slack) result(in_place)
      type(plan_t), intent(in) :: plan
      type(node_t), intent(in) :: nodes(:)
      real(wp), intent(in) :: grid(:), slack
      real(wp) :: margin
      integer :: k

      in_place = .true.
      if (.not. plan%moving .or. size(plan%pins) == 0) return
      margin = slack*(grid(size(grid)) - grid(1))/(size(grid) - 1)
      k = maxval(nodes%pin)
      if (k < size(plan%pins)) in_place = plan%pins(k + 1) >= grid(size(grid)) - margin
      do k = 1, size(nodes) - 1
         if (duration_of(nodes(k), grid) < -margin) in_place = .false.
      end do
   end function pins_are_in_place
end module dynowrap_shooting_mesh
