!> Takes a guess through the base mesh in the very steps that the iterations use. That gives the first mesh, states
!> without defects on it, and a verdict on stiffness. Breakpoints are nodes of the base mesh already.
module dynowrap_shooting_simulation
   use dynowrap_algebraic, only: solve_algebraic
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_lane_steps, only: clock_size, scheme_discrete, scheme_explicit, scheme_radau
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_iterate, only: cuts_t, iterate_t
   use dynowrap_shooting_mesh, only: duration_of, fraction_of, node_t, time_of
   use dynowrap_status, only: must_unwind, status_integration_failed, status_not_finite, status_ok, status_too_large
   use dynowrap_substeps, only: changes_sign_falsely, halving_errors, step_growth
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: choose_scheme, simulate, node_limit, probe_not_finite

   !> Step length times spectral radius, above which stability rather than accuracy holds an explicit step back.
   real(wp), parameter, public :: stability_bound = 2
   integer, parameter, public :: many_steps = 12  !! In one control interval; Radau's steps are then cheaper.
   real(wp), parameter, public :: shortest_part = 1.0e-13_wp  !! Of a step. Its clock cannot tell shorter ones.
   !> For the stage equations, a state counts as at least this share of its peak, since it may pass through zero.
   real(wp), parameter, public :: state_floor = 1.0e-6_wp
   real(wp), parameter :: noise_share = 1.0e-14_wp  !! Of the largest state: the rounding that it leaves in the others.
   real(wp), parameter :: overrun = 0.1_wp          !! A step may be this much longer than asked, to save a node.
   !> This is only the first mesh. So after an error this far within the tolerance a few steps go unchecked, if they
   !> move no state by more than twice as much as that step did, plus a share of its peak.
   real(wp), parameter :: very_accurate = 1.0e-2_wp, trusted_move = 0.02_wp
   integer, parameter :: trusted_steps = 4
   !> A state that leaves zero like a high power of time has the same relative error at any step length. So it gets a
   !> loose tolerance, and none in a part of a step this short.
   real(wp), parameter :: tolerance_from_zero = 0.1_wp, part_from_zero = 1.0e-2_wp
   !> Of its guess's peak. A state that strays farther within an interval is unstable, or about to blow up.
   real(wp), parameter :: leash = 3
   integer, parameter :: status_stiff = -1  !! Never leaves this module.

   !> Where an integration gave up.
   type, public :: failure_t
      real(wp) :: time = 0
      real(wp), allocatable :: w(:)
   end type failure_t

   type :: walk_t
      real(wp), allocatable :: column(:), peaks(:)
      real(wp), allocatable :: change(:)  !! Of the states in the last step whose error was estimated.
      integer :: trust = 0                !! So many more steps like it need no estimate.
      real(wp) :: tolerance = 0, length = huge(1.0_wp), longest = huge(1.0_wp)
      type(cuts_t) :: cuts
      logical :: keeps_bounds = .false.
      integer :: cuts_within_bounds = 0
      logical, allocatable :: guided(:)       !! The states that follow a guess.
      real(wp), allocatable :: guide(:, :)    !! Its values at both ends of the step that is being crossed.
      real(wp), allocatable :: leash(:)       !! How far from it they may stray.
   end type walk_t
contains
   !> More nodes than this mean a singularity, which no mesh resolves.
   pure integer function node_limit(program)
      type(transcription_t), intent(in) :: program
      integer, parameter :: spare = 20000, for_each_point = 40

      node_limit = spare + for_each_point*(size(program%first_grid) + size(program%plan%pins))
   end function node_limit

   !> Select the steps for an iterate. Algebraic states at its first node are made consistent.
   subroutine choose_scheme(program, iterate, stiff, status)
      type(transcription_t), intent(inout) :: program
      type(iterate_t), intent(inout) :: iterate
      logical, intent(in) :: stiff
      integer, intent(out) :: status
      real(wp) :: column(program%steps%height)
      integer :: pairing(program%steps%shape%n_algebraic), scheme

      scheme = merge(scheme_radau, scheme_explicit, stiff .or. size(pairing) > 0)
      if (program%discrete) scheme = scheme_discrete
      if (size(pairing) > 0) then
         column = 0
         column(:program%n) = iterate%w(:program%n, 1)
         call program%write_data(iterate%nodes(1), column)
         call settle(program, column, status)
         if (status /= status_ok) return
         iterate%w(:program%n, 1) = column(:program%n)
         pairing = pivot_columns(program, column)
      end if
      call program%steps%use_scheme(scheme, pairing, status)
   end subroutine choose_scheme

   subroutine settle(program, column, status)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(inout) :: column(:)
      integer, intent(out) :: status

      associate (shape => program%steps%shape)
         call solve_algebraic(program%residuals, column(:program%residuals%n_in), shape%n_ode - shape%n_algebraic + 1, &
                              shape%n_algebraic, status)
      end associate
   end subroutine settle

   !> Which algebraic state each residual is the pivot of, by partial pivoting of their equilibrated Jacobian.
   function pivot_columns(program, column) result(pairing)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: column(:)
      integer :: pairing(program%steps%shape%n_algebraic)
      real(wp) :: values(size(pairing)), whole(size(pairing), program%residuals%n_in), a(size(pairing), size(pairing))
      integer :: i, j, pivot, status

      call program%residuals%jacobian(column(:program%residuals%n_in), values, whole, status)
      a = whole(:, program%steps%shape%n_ode - size(pairing) + 1:program%steps%shape%n_ode)
      do i = 1, size(pairing)
         a(i, :) = a(i, :)/max(maxval(abs(a(i, :))), tiny(a))
      end do
      pairing = 0
      do j = 1, size(pairing)
         pivot = maxloc(abs(a(:, j)), 1, pairing == 0)
         pairing(pivot) = j
         if (a(pivot, j) == 0) cycle
         do i = 1, size(pairing)
            if (pairing(i) == 0) a(i, :) = a(i, :) - a(i, j)/a(pivot, j)*a(pivot, :)
         end do
      end do
   end function pivot_columns

   !> Refine a base iterate and fill in its states. Those that are `guided` begin each interval with the values that
   !> they have there, and return to the line between those wherever they stray far or cannot be integrated.
   subroutine simulate(program, iterate, tolerance, guided, keeps_bounds, monitor, failure, status)
      type(transcription_t), intent(inout) :: program
      type(iterate_t), intent(inout) :: iterate
      real(wp), intent(in) :: tolerance
      logical, intent(in) :: guided(program%steps%shape%n_ode)
      logical, intent(in) :: keeps_bounds  !! Then a node that passes one is moved onto it.
      class(monitor_t), intent(inout) :: monitor
      type(failure_t), intent(inout) :: failure
      integer, intent(out) :: status
      type(walk_t) :: walk
      real(wp) :: grid(size(program%first_grid)), ends(program%n_states + 1), peaks(size(guided))
      real(wp) :: guide(size(guided), merge(size(iterate%nodes), 0, any(guided)))
      integer :: k, n, cuts_before

      n = size(guided)
      grid = program%grid_of(iterate%nodes, iterate%w)
      peaks = abs(iterate%w(:n, 1))
      if (any(guided)) then
         guide = guide_at_nodes(iterate, grid, n)
         where (guided) peaks = maxval(abs(guide), 2)
      end if
      k = 0
      do while (k < size(iterate%nodes) - 1)
         if (k == 0) walk = walk_t(spread(0.0_wp, 1, program%steps%height), peaks, peaks, 0, tolerance, &
                                   keeps_bounds=keeps_bounds, guided=guided, &
                                   leash=merge(leash*peaks, huge(peaks), guided .and. peaks > 0))
         k = k + 1
         cuts_before = walk%cuts%n
         walk%column(:program%n) = iterate%w(:program%n, k)
         if (any(guided)) walk%guide = guide(:, k:k + 1)
         call cross(program, walk, iterate%nodes(k), k, duration_of(iterate%nodes(k), grid), ends, monitor, status)
         if (status == status_stiff) then
            call choose_scheme(program, iterate, .true., status)
            k = 0
         else if (status == status_ok) then
            call restrain(program, walk, 1.0_wp, iterate%nodes(k)%closes, ends(:n))
            iterate%w(:program%n_states, k + 1) = ends(:program%n_states)
         else if (any(guided) .and. .not. must_unwind(status)) then
            walk%cuts%n = cuts_before
            walk%length = huge(1.0_wp)
            iterate%w(:n, k + 1) = merge(guide(:, k + 1), iterate%w(:n, k), guided)
            status = status_ok
         end if
         if (status == status_ok) cycle
         if (must_unwind(status)) return
         call probe_not_finite(program, walk%column, iterate%nodes(k), grid, failure, status)
         return
      end do
      if (program%has_room_for(size(iterate%nodes) + walk%cuts%n)) then
         call iterate%split(walk%cuts)
      else
         status = status_too_large
      end if
   end subroutine simulate

   !> The first n entries of a base iterate, interpolated within each interval.
   pure function guide_at_nodes(iterate, grid, n) result(guide)
      type(iterate_t), intent(in) :: iterate
      real(wp), intent(in) :: grid(:)
      integer, intent(in) :: n
      real(wp) :: guide(n, size(iterate%nodes))
      integer :: k, next

      guide = iterate%w(:n, :)
      next = size(iterate%nodes)
      do k = next - 1, 1, -1
         guide(:, k) = guide(:, k) + fraction_of(iterate%nodes(k), grid)*(guide(:, next) - guide(:, k))
         if (iterate%nodes(k)%opens) next = k
      end do
   end function guide_at_nodes

   !> Turn the states that the walk has reached, at a fraction of its step, into those of a node.
   pure subroutine restrain(program, walk, fraction, closes, x)
      type(transcription_t), intent(inout) :: program
      type(walk_t), intent(inout) :: walk
      real(wp), intent(in) :: fraction
      logical, intent(in) :: closes
      real(wp), intent(inout) :: x(:)

      if (allocated(walk%guide)) then
         associate (guess => (1 - fraction)*walk%guide(:, 1) + fraction*walk%guide(:, 2))
            if (closes .or. any(abs(x - guess) > walk%leash)) x = merge(guess, x, walk%guided)
         end associate
      end if
      if (walk%keeps_bounds) call program%bounds%clip(x)
   end subroutine restrain

   !> Take `walk%column` across one step of the base mesh in as many parts as the tolerance asks for.
   subroutine cross(program, walk, node, k, duration, ends, monitor, status)
      type(transcription_t), intent(inout) :: program
      type(walk_t), intent(inout) :: walk
      type(node_t), intent(in) :: node
      integer, intent(in) :: k
      real(wp), intent(in) :: duration
      real(wp), intent(out) :: ends(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: from, part, error, stiffness
      integer :: taken, n

      n = size(walk%peaks)
      from = 0
      taken = 0
      if (k == 1 .and. program%steps%scheme == scheme_explicit) then
         ! A guess at rest is integrated without error by steps of any length, but their derivatives would be wild.
         call program%write_data(node, walk%column)
         stiffness = program%steps%stiffness(walk%column)
         status = status_stiff
         if (stiffness > stability_bound*many_steps) return
         if (stiffness > stability_bound) walk%longest = abs(duration)*stability_bound/stiffness
      end if
      do
         call monitor%poll(status)
         if (status /= status_ok) return
         part = (1 - from)/max(1.0_wp, aint(1 - overrun + (1 - from)*abs(duration)/min(walk%length, walk%longest)))
         call program%write_data(node, walk%column)
         call program%steps%shorten(walk%column, from, from + part)
         if (program%plan%settles .and. .not. node%on_path) call settle(program, walk%column, status)
         if (status /= status_ok) return
         program%steps%floor = state_floor*walk%peaks + noise_share*maxval(walk%peaks)
         call program%steps%predict_stages(walk%column, walk%column(:n))
         call program%steps%advance(1, walk%column, ends)
         if (program%discrete .or. duration == 0) then
            if (.not. all_finite(ends)) status = status_not_finite
            return
         end if
         if (is_trusted(walk, ends(:n), part, duration)) then
            walk%trust = walk%trust - 1
            walk%peaks = max(walk%peaks, abs(ends(:n)))
            return
         end if
         error = step_error(program, walk, ends, part)
         walk%trust = merge(trusted_steps, 0, error < very_accurate .and. part == 1)
         walk%change = abs(ends(:n) - walk%column(:n))
         walk%length = max(part*abs(duration)*step_growth(error), merge(walk%length, 0.0_wp, error < very_accurate))
         status = status_integration_failed
         if (error > 1 .and. part < shortest_part .or. walk%cuts%n > node_limit(program)) return
         if (.not. any(program%bounds%awake)) walk%cuts_within_bounds = walk%cuts%n
         if (has_gone_wild(walk, node%interval, size(program%first_grid))) return
         if (error > 1) cycle
         status = status_ok
         walk%peaks = max(walk%peaks, abs(ends(:n)))
         if (part == 1 - from) return
         from = from + part
         call restrain(program, walk, from, .false., ends(:n))
         walk%column(:n) = ends(:n)
         call walk%cuts%add(k, from, ends(:n))
         taken = taken + 1
         if (program%steps%scheme /= scheme_explicit .or. modulo(taken, many_steps) /= 0) cycle
         if (program%steps%stiffness(walk%column) > stability_bound) status = status_stiff
         if (status == status_stiff) return
      end do
   end subroutine cross

   !> A simulation that has run into a bound and then needs far more steps is a worse start than straight lines.
   pure logical function has_gone_wild(walk, interval, points)
      type(walk_t), intent(in) :: walk
      integer, intent(in) :: interval, points
      integer, parameter :: spare = 3, growth = 2  !! Cuts for each interval: of their own, and times those so far.

      has_gone_wild = walk%keeps_bounds .and. .not. any(walk%guided) .and. &
                      walk%cuts%n - walk%cuts_within_bounds > spare*points + &
                         growth*walk%cuts_within_bounds*(points/interval)
   end function has_gone_wild

   pure logical function is_trusted(walk, ends, part, duration)
      type(walk_t), intent(in) :: walk
      real(wp), intent(in) :: ends(:), part, duration

      is_trusted = walk%trust > 0 .and. part == 1 .and. 2*abs(duration) <= walk%length
      if (is_trusted) is_trusted = .not. any(ends < 0 .and. walk%column(:size(ends)) > 0)
      if (is_trusted) is_trusted = all(abs(ends - walk%column(:size(ends))) <= 2*walk%change + trusted_move*walk%peaks)
   end function is_trusted

   !> Relative to the tolerance; huge if the step failed.
   real(wp) function step_error(program, walk, ends, part) result(error)
      type(transcription_t), intent(inout) :: program
      type(walk_t), intent(in) :: walk
      real(wp), intent(in) :: ends(:), part
      real(wp) :: errors(size(ends)), noise
      integer :: i

      error = huge(error)
      if (.not. all_finite(ends)) return
      call halving_errors(program%steps, 1, walk%column, ends, errors)
      if (.not. all_finite(errors)) return
      if (changes_sign_falsely(program%steps, walk%column, ends, walk%tolerance*walk%peaks)) return
      error = 0
      noise = noise_share*maxval(walk%peaks) + tiny(noise)
      do i = 1, size(walk%peaks)
         if (walk%peaks(i) == 0 .and. part < part_from_zero) cycle
         error = max(error, abs(errors(i))/(merge(walk%tolerance, tolerance_from_zero, walk%peaks(i) > 0) &
                                            *max(walk%peaks(i), min(abs(ends(i)), abs(ends(i) + errors(i)))) + noise))
      end do
   end function step_error

   !> Follow the tangent from a step's start, further and further, to see whether the rates stop being finite.
   subroutine probe_not_finite(program, column, node, grid, failure, status)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: column(:), grid(:)
      type(node_t), intent(in) :: node
      type(failure_t), intent(inout) :: failure
      integer, intent(inout) :: status
      real(wp) :: probe(program%steps%before_weights), tangent(program%n_states + 1), rates(size(tangent)), reach
      type(node_t) :: moved
      integer, parameter :: nearest = -3, furthest = 12  !! Powers of two of the step, which may have shrunk much.
      integer :: attempt, outcome

      probe = column(:size(probe))
      moved = node
      associate (n => program%n, differential => program%steps%shape%n_ode - program%steps%shape%n_algebraic)
         moved%clock = probe(n + 1:n + clock_size)
         failure = failure_t(time_of(moved, grid), probe(:n))
         call program%steps%model%evaluate(probe, tangent, outcome)
         do attempt = nearest, furthest
            if (outcome /= status_ok) exit
            reach = 2.0_wp**attempt
            probe(:differential) = column(:differential) + reach*tangent(:differential)
            moved%clock = column(n + 1:n + clock_size) + reach*column(n + clock_size + 1:n + 2*clock_size)
            probe(n + 1:n + clock_size) = moved%clock
            call program%steps%model%evaluate(probe, rates, outcome)
         end do
         if (outcome == status_ok .or. .not. all_finite(probe)) return
         failure = failure_t(time_of(moved, grid), probe(:n))
      end associate
      status = status_not_finite
   end subroutine probe_not_finite
end module dynowrap_shooting_simulation
