!> The sizes against which the interior point method measures everything, so that units do not matter.
!>
!> Newton's step needs none, so the unknowns are never rescaled: the sizes follow the iterates and act as weights.
!> A variable's size is its magnitude over the horizon. That of a row or of the cost is how much it changes when every
!> variable moves by its size. The rest of this module serves first points that are zero, or noise, and so tell no size.
module dynowrap_scales
   use dynowrap_kinds, only: wp
   use dynowrap_staged_program, only: point_t, staged_program_t
   implicit none (type, external)
   private

   real(wp), parameter :: tolerated_drift = 5  !! Sizes change only by more, since each change empties the filter.
   real(wp), parameter :: outgrowth = 2        !! While restoring, sizes follow only upwards, and sooner.
   !> A state this small beside what drives it may be rounding noise.
   real(wp), parameter :: noise_share = 1.0e-6_wp
   !> A chosen entry keeps this share of its first size, so that its gradient still counts when it nears zero.
   real(wp), parameter :: lasting_share = 1.0e-2_wp
   !> A state counts as no larger than so many times the range that it covers, so an offset does not hide its changes.
   real(wp), parameter :: ranges_in_a_size = 30
   !> Nor does a constraint count as larger than so many times the terms that meet at its node.
   real(wp), parameter :: terms_in_a_size = 100
   real(wp), parameter :: short_while = 0.02_wp  !! Of the horizon. Terms count with their values that much earlier too.
   real(wp), parameter :: rounding_share = 1.0e-13_wp  !! What rounding leaves uncertain after many steps.
   real(wp), parameter :: as_good_as_zero = 2.0e-15_wp  !! Of its row's size: a limit such as sin(pi).
   real(wp), parameter :: least_range = 1.0e3_wp*rounding_share  !! A state that covers less counts as constant.
   real(wp), parameter :: cost_rounding = 1.0e-14_wp    !! Of the cost, in a sum of slopes times sizes.
   real(wp), parameter :: usual_tolerance = 1.0e-8_wp  !! A looser one gets the same sizes.
   real(wp), parameter :: widest_range = 1.0e3_wp      !! In sizes. Wider bounds stand for none.
   !> The gradient vanishes at a minimum of zero, so the cost keeps these shares of its curvature and its greatest size.
   real(wp), parameter :: curvature_share = 1.0e-4_wp, least_cost_share = 1.0e-14_wp
   !> The slope of a root at zero lies above this, and says nothing about sizes.
   real(wp), parameter :: singular_slope = 1.0e40_wp

   type, public :: scales_t
      real(wp), allocatable :: w(:), first_w(:), rows(:)  !! By variable, now and at first; by row.
      real(wp), allocatable :: inferred_w(:)  !! At first, from the model alone: bounds may be far wider.
      real(wp), allocatable :: row_caps(:)  !! The caller may lower these, to have a row held more closely.
      real(wp) :: cost = 1, first_cost = 1
      logical :: costless = .true.  !! The cost has had no slope or curvature so far.
      real(wp), allocatable, private :: floor(:), seen(:)  !! The least size of each variable, and its greatest so far.
      real(wp), private :: seen_cost = 0
      logical, private :: holds_once = .false.  !! The first point is too faint to be followed.
      real(wp), private :: finest_share = 1  !! Of a state's magnitude, below which rounding would defeat the tolerance.
   contains
      procedure :: infer, follow, grow, forget_guess
   end type scales_t
contains
   !> Sizes at the first point. Unless it is near a solution, its derivatives have zero multipliers.
   subroutine infer(self, program, point, given, ranges, tolerance, near_solution)
      class(scales_t), intent(out) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: given(:)   !! Sizes that are known, and zeros.
      real(wp), intent(in) :: ranges(:)  !! The size of each variable's bounds, or zero.
      real(wp), intent(in) :: tolerance
      logical, intent(in) :: near_solution
      real(wp) :: own(program%n_variables), coupling(program%n_variables, program%n_state_variables)
      real(wp) :: gradient, curvature

      self%finest_share = min(1.0_wp, rounding_share/min(tolerance, usual_tolerance))
      own = merge(given, magnitudes(self, program, point), given > 0)
      coupling = couplings(program)
      self%seen = own
      call raise_faint(program, point, coupling, own)
      self%holds_once = any(own /= self%seen)
      self%w = own
      call complete(program, point, coupling, ranges, self%w)
      self%inferred_w = self%w
      if (any(own == 0 .and. ranges > 0)) then
         ! Bounds tell the size best.
         self%w = merge(min(ranges, widest_range*self%w), own, own == 0 .and. ranges > 0)
         call complete(program, point, coupling, ranges, self%w)
      end if
      self%first_w = self%w
      self%floor = merge(given, lasting_share*max(self%w, ranges), given > 0)
      self%floor(:program%n_state_variables) = noise_share*matmul(self%w, coupling)
      allocate (self%rows(program%n_rows), source=1.0_wp)
      allocate (self%row_caps(program%n_rows), source=huge(1.0_wp))
      self%rows = row_sizes(self, program, point, self%w)
      call cost_sizes(program, point, self%w, gradient, curvature, self%costless)
      self%cost = gradient + curvature
      if (near_solution .and. gradient > 0) self%cost = gradient + min(curvature, gradient)
      if (.not. self%cost > 0) self%cost = abs(point%cost)
      if (.not. self%cost > 0) self%cost = 1
      self%first_cost = self%cost
   end subroutine infer

   !> Adopt the sizes at `point` if any has drifted far.
   subroutine follow(self, program, point, changed)
      class(scales_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      logical, intent(out) :: changed
      real(wp) :: own(program%n_variables), w(program%n_variables), rows(program%n_rows), cost, curvature

      changed = .false.
      if (self%holds_once) then
         self%holds_once = .false.
         return
      end if
      ! An inferred size may be far too large, and would then loosen every test. So it yields to what is seen.
      own = magnitudes(self, program, point)
      self%seen = max(self%seen, own)
      w = merge(max(own, min(self%floor, self%seen)), 0.0_wp, own > 0)
      associate (n => program%n_state_variables)
         w(:n) = merge(max(own(:n), self%floor(:n)), 0.0_wp, own(:n) > 0)
      end associate
      rows = row_sizes(self, program, point, w)
      call cost_sizes(program, point, w, cost, curvature, self%costless)
      self%seen_cost = max(self%seen_cost, cost)
      if (cost > 0) cost = max(cost, curvature_share*min(max(self%first_cost, self%seen_cost), curvature), &
                               least_cost_share*self%seen_cost)
      if (cost == 0) cost = self%cost
      changed = any(w > 0 .and. drifted(w, self%w)) .or. any(drifted(rows, self%rows)) .or. &
                drifted(cost, self%cost)
      if (.not. changed) return
      self%floor(:program%n_state_variables) = noise_share*matmul(w, couplings(program))
      where (w > 0) self%w = w
      associate (states => self%w(:program%n_state_variables))
         states = max(states, self%floor(:size(states)))
      end associate
      self%rows = rows
      self%cost = cost
   end subroutine follow

   !> Follow only the variables that have far outgrown their sizes. A restoration would chase sizes that shrink.
   pure subroutine grow(self, program, point, changed)
      class(scales_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      logical, intent(out) :: changed
      real(wp) :: own(program%n_variables)

      own = magnitudes(self, program, point)
      changed = any(own > outgrowth*self%w)
      if (.not. changed) return
      self%w = max(self%w, own)
      self%rows = max(self%rows, row_sizes(self, program, point, self%w))
   end subroutine grow

   !> Let the sizes follow the chosen entries down to where they are now, though not below a share of their first.
   pure subroutine forget_guess(self, program, point, least_share)
      class(scales_t), intent(inout) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: least_share
      real(wp) :: own(program%n_variables)

      own = max(magnitudes(self, program, point), least_share*self%first_w)
      associate (first => program%n_state_variables + 1)
         self%floor(first:) = min(self%floor(first:), own(first:))
      end associate
      self%seen_cost = min(self%seen_cost, self%cost)
   end subroutine forget_guess

   elemental logical function drifted(new, old)
      real(wp), intent(in) :: new, old

      drifted = new > tolerated_drift*old .or. old > tolerated_drift*new
   end function drifted

   elemental real(wp) function regular(slope)
      real(wp), intent(in) :: slope

      regular = merge(abs(slope), 0.0_wp, abs(slope) < singular_slope)
   end function regular

   pure function magnitudes(self, program, point)
      type(scales_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp) :: magnitudes(program%n_variables), low, high
      integer :: p, k, i

      do p = 1, size(program%phases)
         do i = 1, program%phases(p)%n
            low = huge(low)
            high = -low
            do k = program%phases(p)%first, program%phases(p)%last
               low = min(low, point%w(i, k))
               high = max(high, point%w(i, k))
            end do
            associate (own => magnitudes(program%variables(i, program%phases(p)%first)))
               own = max(high, -low)
               if (i > program%phases(p)%n_states .or. high - low <= least_range*own) cycle
               own = min(own, max(ranges_in_a_size*(high - low), self%finest_share*own))
            end associate
         end do
      end do
   end function magnitudes

   !> How far a unit of each variable moves each other state over the horizon.
   pure function couplings(program) result(coupling)
      class(staged_program_t), intent(in) :: program
      real(wp) :: coupling(program%n_variables, program%n_state_variables), total(program%n, program%n_states)
      integer :: k, i, state

      coupling = 0
      total = 0
      do k = 1, program%nodes - 1
         total = total + regular(program%derivatives(:program%n, :program%n_states, k))
         ! The sum goes on for as long as the steps lead from one phase to the same.
         if (all(program%phases%last /= k .and. program%phases%last /= k + 1)) cycle
         associate (n => program%stages(k)%n)
            do i = 1, program%stages(k + 1)%n_mapped
               state = program%variables(i, k + 1)
               if (state > program%n_state_variables) exit
               coupling(program%variables(:n, k), state) = total(:n, i)
               coupling(state, state) = 0
            end do
         end associate
         total = 0
      end do
   end function couplings

   !> The largest, over a row's constraints, of the first-order change and of the violation.
   pure function row_sizes(self, program, point, w) result(sizes)
      type(scales_t), intent(in) :: self
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: w(:)
      real(wp) :: sizes(program%n_rows), total, limit, terms
      real(wp), dimension(program%n_rows) :: shortfalls, exponents
      integer :: earlier(program%nodes), counts(program%n_rows), c, i, before

      if (program%constraints%n > program%constraints%n_bounds) earlier = nodes_shortly_before(program)
      sizes = 0
      shortfalls = 0
      exponents = 0
      counts = 0
      sizes(:size(w)) = w
      associate (constraints => program%constraints)
         do c = 1, constraints%n_bounds
            sizes(constraints%row(c)) = max(sizes(constraints%row(c)), -point%g(c))
         end do
         do c = constraints%n_bounds + 1, constraints%n
            total = 0
            terms = 0
            limit = point%g(c)
            do i = constraints%first(c), constraints%first(c + 1) - 1
               associate (slope => constraints%slopes(i), column => constraints%columns(i), k => constraints%node(c))
                  total = total + regular(slope)*w(program%variables(column, k))
                  limit = limit - slope*point%w(column, k)
                  before = earlier(k)
                  if (program%variables(column, before) /= program%variables(column, k)) before = k
                  terms = terms + regular(slope)*max(abs(point%w(column, k)), abs(point%w(column, before)))
               end associate
            end do
            ! A small limit on a state that decays by many orders is meant as it stands. Zero tells no size.
            if (abs(limit) > max(as_good_as_zero*total, rounding_share*terms)) then
               total = min(total, terms_in_a_size*max(abs(limit), terms))
            end if
            total = min(total, max(self%row_caps(constraints%row(c)), self%finest_share*terms))
            associate (row => constraints%row(c))
               sizes(row) = max(sizes(row), total)
               shortfalls(row) = max(shortfalls(row), shortfall(program, point, c))
               if (max(total, abs(point%g(c))) == 0) cycle
               exponents(row) = exponents(row) + exponent(max(total, abs(point%g(c))))
               counts(row) = counts(row) + 1
            end associate
         end do
      end associate
      ! A row that is steep at a few nodes, as at a wall, does not change so much in all; so take the geometric mean.
      where (counts > 0) sizes = min(sizes, 2**(exponents/counts))
      sizes = max(sizes, shortfalls)
      where (.not. sizes > 0) sizes = self%rows
   end function row_sizes

   !> For each node, one that is far enough back to tell a state that passes through zero from one that has decayed.
   pure function nodes_shortly_before(program) result(earlier)
      class(staged_program_t), intent(in) :: program
      integer :: earlier(program%nodes), k
      real(wp) :: between

      earlier(1) = 1
      between = 0
      do k = 2, program%nodes
         earlier(k) = earlier(k - 1)
         between = between + program%shares(k - 1)
         do while (between - program%shares(earlier(k)) > short_while .and. earlier(k) < k - 1)
            between = between - program%shares(earlier(k))
            earlier(k) = earlier(k) + 1
         end do
      end do
   end function nodes_shortly_before

   pure real(wp) function shortfall(program, point, c)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      integer, intent(in) :: c

      shortfall = merge(abs(point%g(c)), max(-point%g(c), 0.0_wp), c > program%constraints%n_inequalities)
   end function shortfall

   !> How much the cost changes, to first and to second order, when every entry moves by its size.
   pure subroutine cost_sizes(program, point, w, gradient, curvature, costless)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: w(:)
      real(wp), intent(out) :: gradient, curvature
      logical, intent(inout) :: costless
      real(wp) :: first(program%n_variables), second(program%n_variables)

      call cost_slopes(program, first, second)
      gradient = sum(first*w)
      curvature = sum(second*w**2)/2
      ! A cost that is the same for all, as a constant speed's is, has slopes of mere rounding.
      costless = costless .and. gradient + curvature <= cost_rounding*abs(point%cost)
      if (.not. costless) return
      gradient = 0
      curvature = 0
   end subroutine cost_sizes

   pure subroutine cost_slopes(program, first, second)
      class(staged_program_t), intent(in) :: program
      real(wp), intent(out) :: first(program%n_variables), second(program%n_variables)
      real(wp) :: slope, bend
      integer :: p, k, i

      do p = 1, size(program%phases)
         do i = 1, program%phases(p)%n
            slope = 0
            bend = 0
            do k = program%phases(p)%first, program%phases(p)%last
               slope = slope + regular(program%derivatives(i, program%n_states + 1, k))
               bend = bend + regular(program%derivatives(i, program%n_states + 1 + i, k))
            end do
            first(program%variables(i, program%phases(p)%first)) = slope
            second(program%variables(i, program%phases(p)%first)) = bend
         end do
      end do
   end subroutine cost_slopes

   !> A guess that has settled to rounding noise says as little as zeros do. Where nothing that acts on a state, a
   !> violated constraint or the cost can move it, give those entries the sizes that would.
   pure subroutine raise_faint(program, point, coupling, w)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: coupling(:, :)
      real(wp), intent(inout) :: w(:)
      real(wp), dimension(size(w)) :: found, first, second
      logical :: faint(size(w))
      integer :: round

      call cost_slopes(program, first, second)
      found = sizes_from_constraints(program, point, w, noise_share)
      if (sum(first*w) < noise_share*abs(point%cost)) then
         where (first > noise_share*sqrt(abs(point%cost)*second)) found = max(found, abs(point%cost)/first)
      end if
      do round = 1, size(w)
         associate (states => w(:program%n_state_variables))
            found = max(found, sizes_from_effects(coupling, merge(states, 0.0_wp, &
                                                                  matmul(w, coupling) < noise_share*states)))
         end associate
         faint = w > 0 .and. w < noise_share*found .and. found <= huge(found)
         if (.not. any(faint)) exit
         where (faint) w = found
      end do
   end subroutine raise_faint

   !> Size the entries that are zero throughout by their ties to the others, the most telling ties first.
   pure subroutine complete(program, point, coupling, ranges, w)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: coupling(:, :), ranges(:)
      real(wp), intent(inout) :: w(:)
      real(wp) :: found(size(w)), second(size(w))
      integer :: source, i

      source = 1
      do while (any(w == 0))
         found = 0
         select case (source)
         case (1)  ! A state is as large as what drives it.
            found(:program%n_state_variables) = matmul(w, coupling)
         case (2)
            found = sizes_from_constraints(program, point, w, 1.0_wp)
         case (3)
            found = sizes_from_effects(coupling, w(:program%n_state_variables))
         case (4)  ! The move to the cost's minimum, or one that doubles the cost.
            call cost_slopes(program, found, second)
            where (found > 0 .and. second > 0)
               found = found/second
            else where (second > 0)
               found = sqrt(abs(point%cost)/second)
            else where (found > 0)
               found = abs(point%cost)/found
            end where
         case (5)
            found = ranges
         case default  ! Nothing tells; the last variable is a control, from which the others may follow.
            i = findloc(w, 0.0_wp, 1, back=.true.)
            found(i) = 1
         end select
         where (.not. found <= huge(found)) found = 0
         source = merge(1, source + 1, any(w == 0 .and. found > 0))
         where (w == 0) w = found
      end do
   end subroutine complete

   !> The size at which an entry would balance the rest of a constraint, if its terms are at most this share of it.
   pure function sizes_from_constraints(program, point, w, share) result(found)
      class(staged_program_t), intent(in) :: program
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: w(:), share
      real(wp) :: found(size(w)), rest
      integer :: c, i, v

      found = 0
      associate (constraints => program%constraints)
         do c = constraints%n_bounds + 1, constraints%n
            associate (first => constraints%first(c), last => constraints%first(c + 1) - 1, &
                       variables => program%variables(:, constraints%node(c)))
               rest = shortfall(program, point, c)
               do i = first, last
                  rest = rest + regular(constraints%slopes(i))*w(variables(constraints%columns(i)))
               end do
               if (rest - shortfall(program, point, c) > share*rest) cycle
               do i = first, last
                  v = variables(constraints%columns(i))
                  if (regular(constraints%slopes(i)) /= 0) found(v) = max(found(v), rest/abs(constraints%slopes(i)))
               end do
            end associate
         end do
      end associate
   end function sizes_from_constraints

   !> The least size at which an entry would move some state by that state's size.
   pure function sizes_from_effects(coupling, states) result(found)
      real(wp), intent(in) :: coupling(:, :), states(:)
      real(wp) :: found(size(coupling, 1))
      integer :: i

      found = 0
      do i = 1, size(states)
         if (states(i) > 0) found = max(found, coupling(:, i)/states(i))
      end do
      where (found > 0) found = 1/found
   end function sizes_from_effects
end module dynowrap_scales
